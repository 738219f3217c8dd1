"""Purges that operators and applications ask for. Private."""
