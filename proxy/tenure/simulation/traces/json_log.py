"""One JSON object a line, as nginx, Caddy and Tenure write them."""

import json
from collections.abc import Sequence
from typing import Any

import msgspec

from tenure.simulation.traces.fields import Columns, Layout, Rejected, find_roles, time_unit
from tenure.simulation.traces.problems import Reason, TraceError, excerpt

_decode = msgspec.json.Decoder(dict[str, Any]).decode


def json_log(sample: Sequence[str]) -> Layout | None:
    records = [record for record in map(_record, sample) if record]
    if not records:
        return None
    requests = [record for record in records if {"key", "request"} & find_roles(record).keys()]
    names = dict.fromkeys(name for record in requests or records for name in record)
    roles = find_roles(names)
    if not requests or "time" not in roles:
        missing = "time (time, ts or msec)" if requests else "URL (request_uri, uri or request)"
        raise TraceError(f"the JSON lines have no {missing}, only: {excerpt(', '.join(names))}")

    def split(lines: Sequence[str]) -> tuple[Columns, Rejected]:
        records = list(map(_record, lines))
        columns: Columns = {role: _column(records, name) for role, name in roles.items()}
        rejected = {place: Reason.MALFORMED for place, record in enumerate(records) if not record}
        return columns, rejected

    return Layout("JSON lines", split, time_unit=time_unit(roles["time"]))


def _column(records: Sequence[dict[str, Any]], name: str) -> list[str]:
    return ["" if (value := record.get(name)) is None else f"{value}" for record in records]


def _record(line: str) -> dict[str, Any]:
    """Return the line's fields, or none if it is not a JSON object."""
    try:
        record = _decode(line)
    except (ValueError, RecursionError, msgspec.DecodeError):
        record = _lenient_record(line)
    if isinstance(record.get("request"), dict):  # Caddy nests the request's fields.
        record.update(record.pop("request"))
    return record


def _lenient_record(line: str) -> dict[str, Any]:
    """Without escape=json nginx writes \\xHH, and with it, bytes that are not UTF-8."""
    try:
        record = json.loads(line.strip().removesuffix(",").replace("\\x", "\\u00"), strict=False)
        json.dumps(record, ensure_ascii=False).encode(errors="surrogateescape")  # no half pairs
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}
