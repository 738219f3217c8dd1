"""Ports and sockets, below HTTP."""
