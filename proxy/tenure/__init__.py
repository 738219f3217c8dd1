"""Tenure, a caching HTTP reverse proxy.

Only the names in `__all__` are public. Every subpackage is private and may change in any release.
"""

__all__: list[str] = []
