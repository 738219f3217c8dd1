"""Runs the controller against the store: admission, eviction, hits and overrides. Private."""
