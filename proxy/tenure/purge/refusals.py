"""Counts every refused purge, and logs as many as will not flood the log."""

import logging
from collections import Counter
from collections.abc import Callable
from time import monotonic

from tenure.metrics.declarations import Metrics
from tenure.purge.commands import PurgeRefusedError

_log = logging.getLogger(__name__)

LINES_A_MINUTE = 20
_REASONS = {400: "invalid", 403: "forbidden", 404: "not_found"}


class RefusalLog:
    """Each reason has its own allowance, so strangers cannot hide an application's mistakes."""

    def __init__(self, metrics: Metrics, now: Callable[[], float] = monotonic) -> None:
        self._metrics = metrics
        self._now = now
        self._minute_ends = 0.0
        self._this_minute: Counter[str] = Counter()

    def note(self, purge: str, requester: str, error: PurgeRefusedError) -> None:
        reason = _REASONS[error.status]
        self._metrics.refused_purges.labels(reason).inc()
        if (now := self._now()) >= self._minute_ends:
            self._minute_ends = now + 60
            self._this_minute.clear()
        self._this_minute[reason] += 1
        if self._this_minute[reason] <= LINES_A_MINUTE:
            _log.warning(
                "Purge %s from %s refused with %d: %s", purge, requester, error.status, error
            )
        elif self._this_minute[reason] == LINES_A_MINUTE + 1:
            _log.warning(
                "For up to a minute, further purges refused with %d are only counted, "
                "in tenure_refused_purges_total",
                error.status,
            )
