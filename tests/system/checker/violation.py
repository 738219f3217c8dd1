"""How a check fails."""


class Violation(Exception):  # noqa: N818
    """Its arguments are the promise that was broken, and any details."""


def require(kept, promise, details=""):
    if not kept:
        raise Violation(promise, details)
