"""Writes a snapshot with prometheus-client, in the format that the scraper asks for.

A thousand publishers make tens of thousands of lines. They are written a few at a time, so that the
caller can let requests run in between. A thread would not do that, since it holds the GIL.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from tenure.metrics.declarations import Metrics
from tenure.metrics.families import Family, Histogram
from tenure.metrics.snapshots import PROCESS, Series, Snapshot

_LINES_IN_A_PIECE = 128
_DESCRIPTION = re.compile(rb"\A(?:# (?:HELP|TYPE) .*\n)+")
_END = b"# EOF\n"


@dataclass(frozen=True, slots=True)
class _SeriesCollector(Collector):
    """Collects some of one metric's series from a snapshot."""

    family: Family[Any]
    series: Series

    def collect(self) -> Iterator[Metric]:
        family = self.family
        if isinstance(family, Histogram):
            yield _histogram(family, self.series)
            return
        kind = GaugeMetricFamily if family.kind == "gauge" else CounterMetricFamily
        metric = kind(family.name, family.description, labels=family.label_names)
        for labels, (value,) in self.series:
            metric.add_metric(labels, value)
        yield metric


@dataclass(frozen=True, slots=True)
class _NodeCollector(Collector):
    """Collects the process metrics from a snapshot, which has the sums of the node's processes."""

    values: Snapshot

    def collect(self) -> Iterator[Metric]:
        for metric in PROCESS.collect():
            (sample,) = metric.samples
            for _, (value,) in self.values.get(sample.name, []):
                metric.samples = [sample._replace(value=value)]
                yield metric


class Exposition:
    """One page of metrics, for a request with this `Accept` field."""

    def __init__(self, values: Snapshot, accept: str = "") -> None:
        self._values = values
        self._encode, self.content_type = choose_encoder(accept)

    def pieces(self) -> Iterator[bytes]:
        for family in Metrics().families():
            series = self._values.get(family.name, [])
            lines_each = len(family.bounds) + 3 if isinstance(family, Histogram) else 1
            step = max(_LINES_IN_A_PIECE // lines_each, 1)
            for start in range(0, max(len(series), 1), step):
                piece = self._encode(_SeriesCollector(family, series[start : start + step]))
                # The encoder writes whole pages, but a metric is described once and ends no page.
                yield (_DESCRIPTION.sub(b"", piece) if start else piece).removesuffix(_END)
        yield self._encode(_NodeCollector(self._values))


def _histogram(family: Histogram, series: Series) -> Metric:
    metric = HistogramMetricFamily(family.name, family.description, labels=family.label_names)
    bounds = [*map(floatToGoString, family.bounds), "+Inf"]
    for labels, (*counts, total) in series:
        metric.add_metric(labels, list(zip(bounds, accumulate(counts), strict=True)), total)
    return metric
