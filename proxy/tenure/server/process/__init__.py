"""The worker, the supervisor, and reloads."""
