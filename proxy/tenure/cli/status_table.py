"""The API's status as a table."""

import re
from collections.abc import Iterator
from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from tenure.config.units import format_size

Document = dict[str, Any]

_MARK = "*"
_NAMES = {"min_share": "floor", "max_share": "cap", "target_hit_ratio": "hit ratio"}
_STYLES = {"met": "green", "unused": "dim"}


def plain(text: object, style: str = "") -> Text:
    """Make text safe, so that neither rich nor the terminal reads any of it as a command."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", str(text)), style)


def as_table(status: Document, most: int | None = None) -> Group:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("Publisher", overflow="fold")
    table.add_column("Class", overflow="fold")
    for heading in ("Req/s", "Hits", "Size", "Share"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Guarantees")
    table.add_column("Origins", no_wrap=True)
    publishers = status["publishers"]
    for each in publishers[:most]:
        table.add_row(*_cells(each, status))
    notes = [*_notes(status)]
    if most is not None and len(publishers) > most:
        notes.insert(0, plain(f"and {len(publishers) - most:,} smaller publishers", "dim"))
    return Group(plain(_summary(status), "bold"), "", table, *([""] if notes else []), *notes)


def _summary(status: Document) -> str:
    unit = status["unit"]
    parts = [
        f"α {status['alpha']:.3g}",
        f"occupancy {_space(status['occupancy'], unit)} of {_space(status['target'], unit)}",
        f"{status['rate']:,.0f} req/s",
        f"hit ratio {_percent(status['hit_ratio'])}",
    ]
    if price := status["market_price"]:
        amount, name = (2**30, "GiB") if unit == "bytes" else (1, "object")
        parts.append(f"market price {price * amount:.3g} per {name}-hour")
    return "   ".join(parts)


def _cells(publisher: Document, status: Document) -> Iterator[Text]:
    marked = publisher["overridden"]
    yield plain(publisher["name"] + _MARK * bool(marked))
    yield plain(publisher["class"] + _MARK * ("class" in marked))
    yield plain(f"{publisher['rate']:,.0f}")
    yield plain(_percent(publisher["hit_ratio"]))
    yield plain(_space(publisher[status["unit"]], status["unit"]))
    yield plain(_percent(publisher["share"]))
    yield Text(", ").join(_guarantee(each, marked) for each in publisher["guarantees"])
    origins = publisher["origins"]
    up = sum(each["up"] == status["workers"] for each in origins)
    yield plain(f"{up}/{len(origins)} up", "" if up == len(origins) else "red")


def _guarantee(guarantee: Document, marked: list[str]) -> Text:
    kind, value, outcome = guarantee["kind"], guarantee["value"], guarantee["outcome"]
    wanted = f"{_NAMES[kind]} {value * 100:g}%" if kind in _NAMES else f"{kind} {value:g}"
    state = plain(outcome.replace("-", " "), _STYLES.get(outcome, "red"))
    return plain(f"{wanted}{_MARK * (kind in marked)}: ") + state


def _notes(status: Document) -> Iterator[Text]:
    if not status["store"]:
        yield plain(
            "The store is unavailable, so requests that no hot copy answers go to an origin.", "red"
        )
    for warning in status["warnings"]:
        yield plain(warning, "yellow")
    for each in status["overrides"]:
        if not each["ignored"]:
            key = ".".join(each[part] for part in ("section", "name", "key"))
            values = f"{_value(each['value'])}, overriding {_value(each['configured'])}"
            yield plain(f"{_MARK} {key} is {values} in the config, since {each['time']}")


def _value(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else "none" if value is None else str(value)


def _space(amount: float, unit: str) -> str:
    return format_size(amount) if unit == "bytes" else f"{amount:,.0f}"


def _percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"
