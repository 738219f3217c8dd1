"""Tenure, a caching HTTP reverse proxy.

Only the names in `__all__` are public. Every subpackage is private and may change in any release.
"""

from tenure.control.utilities import Utility

__all__ = ["Utility"]
