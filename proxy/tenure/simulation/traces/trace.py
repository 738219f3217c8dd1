"""A trace, parsed once and replayed any number of times."""

from collections.abc import Callable, Iterator
from itertools import chain, islice, repeat
from typing import IO, Self

import numpy as np

from tenure.simulation.traces.catalogue import Catalogue, Identify, identify_as_logged
from tenure.simulation.traces.common_log import ADDRESS
from tenure.simulation.traces.lines import read_lines
from tenure.simulation.traces.parsing import SAMPLE_LINES, TraceParser
from tenure.simulation.traces.problems import TraceError
from tenure.simulation.traces.spool import Rows, TraceSpool

Request = tuple[float, str, int, str, float]

_BLOCKS_A_BATCH = 8
# A first time this large is no count of seconds: it would be over 3,000 years from 1970.
_EPOCH_UNITS = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3))
_CALENDAR_TIME = 1e8
_MOST_SITE_ADDRESSES = 20
_SPREADSHEET_DAYS = (33_000, 60_000)  # the years 1990 to 2064


class Trace:
    """Iterates as (time, key, size, publisher, origin seconds), in time order from 0."""

    def __init__(
        self,
        stream: IO[bytes],
        identify: Identify = identify_as_logged,
        on_read: Callable[[int], None] | None = None,
    ) -> None:
        lines = read_lines(stream, on_read)
        sample = list(islice(lines, SAMPLE_LINES))
        catalogue = Catalogue(identify)
        parser = TraceParser(sample, catalogue)
        self._spool = _spool(parser, chain(sample, lines))
        self._unit = next(
            (unit for start, unit in _EPOCH_UNITS if self._spool.earliest >= start),
            parser.layout.time_unit,
        )
        self._keys = np.array(catalogue.keys, dtype=object)
        self._publishers = np.array(catalogue.publishers, dtype=object)
        self._origin_seconds = np.array(catalogue.origin_seconds)
        logged = np.array(catalogue.sizes)
        typical = int(np.median(logged[logged > 0])) if logged.max() > 0 else 1
        self._sizes = np.where(logged < 0, typical, np.maximum(logged, 1))

        self.format = parser.layout.name
        self.skipped = sorted(parser.skipped.values(), key=lambda skipped: -skipped.lines)
        self.publishers = set(catalogue.publishers)
        self.objects = len(logged)
        self.objects_without_size = int(np.count_nonzero(logged < 0))
        self.footprint = int(self._sizes.sum())
        self.duration = (self._spool.latest - self._spool.earliest) * self._unit
        self.has_origin_times = bool(self._origin_seconds.any())

    def cautions(self) -> list[str]:
        """What was assumed, or looks wrong, beyond the skipped lines."""
        cautions = []
        if 0 < self.objects_without_size < self.objects:
            cautions.append(
                f"{self.objects_without_size:,} objects never show a size (only - or 304), "
                "and were given the median size"
            )
        if sum(map(bool, map(ADDRESS.fullmatch, self.publishers))) > _MOST_SITE_ADDRESSES:
            cautions.append(
                "the host field was read as the site, but seems to hold clients' addresses: "
                "if so, rename or remove it, or each client has its own copy of every object"
            )
        first, last = _SPREADSHEET_DAYS
        if first < self._spool.earliest < last and self._spool.earliest % 1 and self.duration < 100:
            cautions.append(
                "the times were read as seconds, but could be a spreadsheet's count of days: "
                "if so, write them as in 2024-01-31T10:00:00"
            )
        return cautions

    def __len__(self) -> int:
        return self._spool.rows

    def __iter__(self) -> Iterator[Request]:
        return chain.from_iterable(map(self._requests, self._spool.read()))

    def _requests(self, rows: Rows) -> Iterator[Request]:
        objects = rows["object"]
        times = (rows["time"] - self._spool.earliest) * self._unit
        if self._spool.earliest > _CALENDAR_TIME:
            times = times.round(6)  # the digits after these are rounding error
        # An object's first lines may have had no size or origin time; its later ones did.
        sizes = np.where(rows["size"] > 0, rows["size"], self._sizes[objects])
        seconds = np.where(rows["origin"] > 0, rows["origin"], self._origin_seconds[objects])
        return zip(
            times.tolist(),
            self._keys[objects].tolist(),
            sizes.tolist(),
            self._publishers[objects].tolist(),
            seconds.tolist() if seconds.any() else repeat(0.0),
            strict=False,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()


def _spool(parser: TraceParser, lines: Iterator[str]) -> TraceSpool:
    spool = TraceSpool()
    blocks = parser.blocks(lines)
    try:
        while batch := list(islice(blocks, _BLOCKS_A_BATCH)):
            spool.write(batch)
        if not spool.rows:
            reasons = "".join(f"\n  {skipped}" for skipped in parser.skipped.values())
            raise TraceError(f"read as {parser.layout.name}, it has no requests{reasons}")
    except BaseException:
        spool.close()
        raise
    return spool
