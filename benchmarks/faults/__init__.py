"""Faults applied to running proxies under load."""
