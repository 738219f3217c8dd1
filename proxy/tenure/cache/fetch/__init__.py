"""Requests to the origin: coalescing, revalidation, and the fill that stores a response."""
