"""Amounts as the terminal and the report show them."""

from tenure.config.units import format_size


def space(amount: float, unit: str) -> str:
    return f"{amount:,.0f} objects" if unit == "objects" else format_size(amount)


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit that suits a span this long, and its name."""
    for length, name in ((86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")):
        if seconds >= 3 * length:
            return length, name
    return 1.0, "seconds"
