"""Utilities, timers, rate estimates and the price. No I/O and no clock. Private."""
