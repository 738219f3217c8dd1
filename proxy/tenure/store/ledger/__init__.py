"""The ledger: the size, deadline and request history of every stored object."""

VARIANT_LIMIT = 32
"""The most variants of one URL. Storing one more removes the least useful."""
