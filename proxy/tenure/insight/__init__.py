"""Tells operators why the cache did what it did. Private."""
