"""Judges what the clients saw against the pages and the history. `responses.check` is the entry."""
