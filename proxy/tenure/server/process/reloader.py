"""Reads the config again, applies it and reports the result, for a worker or a supervisor."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from tenure.admin.node import ReloadReport
from tenure.config import contradictions
from tenure.config.errors import StartupError
from tenure.config.reloading import changed_keys, needing_restart, without_restart
from tenure.config.settings import Settings
from tenure.metrics.declarations import Metrics

_log = logging.getLogger(__name__)

_MOST_LOGGED_KEYS = 20

Load = Callable[[], Settings]
Apply = Callable[[Settings], Awaitable[list[str]]]
"""Returns warnings. If it raises `StartupError`, nothing has changed."""


class Reloader:
    def __init__(
        self, settings: Settings, load: Load | None, apply: Apply, metrics: Metrics
    ) -> None:
        self.settings = settings
        self.last: ReloadReport | None = None
        self.lock = asyncio.Lock()
        self._load = load
        self._apply = apply
        self._metrics = metrics

    async def reload(self) -> ReloadReport:
        async with self.lock:
            try:
                report = await self._attempt()
            except StartupError as error:
                _log.error("The config was not reloaded, and nothing has changed:\n%s", error)
                report = ReloadReport(problem=str(error))
            self._metrics.reloads.labels("refused" if report.problem else "applied").inc()
            self.last = report
            return report

    async def _attempt(self) -> ReloadReport:
        if self._load is None:
            raise StartupError("This proxy was not started by `tenure serve`, so it cannot reload.")
        # A file with a thousand publishers takes seconds to read.
        wanted = await asyncio.to_thread(self._load)
        possible = without_restart(self.settings, wanted)
        warnings = await self._apply(possible)
        cautions = list(contradictions.warnings(possible))
        report = ReloadReport(
            changed=changed_keys(self.settings, possible),
            needs_restart=needing_restart(possible, wanted),
            warnings=[*cautions, *warnings],
        )
        self.settings = possible
        _log.info("Reloaded the config; changed: %s", _abbreviated(report.changed) or "nothing")
        if report.needs_restart:
            _log.warning(
                "These keys change only at a restart: %s", _abbreviated(report.needs_restart)
            )
        for caution in cautions:
            _log.warning("%s", caution)
        return report


def _abbreviated(keys: list[str]) -> str:
    more = len(keys) - _MOST_LOGGED_KEYS
    return ", ".join(keys[:_MOST_LOGGED_KEYS]) + (f" and {more} more" if more > 0 else "")
