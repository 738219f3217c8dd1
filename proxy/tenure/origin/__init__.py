"""Connections to origins. Private."""
