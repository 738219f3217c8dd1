"""What the workers of all nodes share: a clock, a leader, overrides and a heartbeat."""
