"""Sends a body in another content coding than the one in which it is stored or arrives."""
