"""Traces, replay and reports. Private."""
