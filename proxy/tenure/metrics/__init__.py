"""Metric declarations and their export. Private."""
