"""The hot tier: copies of the busiest objects, in the worker's own memory."""
