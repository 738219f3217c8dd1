"""Sends responses to clients, from whichever source has the body."""
