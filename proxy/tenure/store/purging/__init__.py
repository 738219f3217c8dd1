"""Keeps an acknowledged purge in force through outages, failovers and crashes."""
