"""A whole proxy in the test's own event loop."""
