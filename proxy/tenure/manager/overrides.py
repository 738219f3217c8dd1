"""Keeps this worker's overrides in step with the fleet's, and gives the result to the manager."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Mapping

from msgspec.structs import replace

from tenure.config import fleet_overrides
from tenure.config.fleet_overrides import FleetOverride, Overlay, OverrideSet, Subject, Value
from tenure.config.settings import Settings
from tenure.manager.manager import TICK, Manager
from tenure.metrics.declarations import Metrics
from tenure.store.errors import StoreUnavailableError
from tenure.store.fleet.overrides import SharedOverrides, write_whole
from tenure.store.store import Store

_log = logging.getLogger(__name__)

_ATTEMPTS = 20
_SAVE_RETRY_TICKS = 100


class OverrideRefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Overrider:
    def __init__(
        self, settings: Settings, store: Store, manager: Manager, metrics: Metrics
    ) -> None:
        self.configured = settings
        """The settings as configured, without the overrides."""
        self.overlay = Overlay(settings, {})
        self.overrides: OverrideSet = {}
        self._manager = manager
        self._metrics = metrics
        self._now = store.clock.now
        self._shared = SharedOverrides(store.ledger.shards)
        self._file = settings.admin.state_file
        self._revision: bytes | None = None
        self._problems: dict[str, str] = {}
        self._lock = asyncio.Lock()
        self._stopping = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def warnings(self) -> list[str]:
        return [*map(_ignoring, self.overlay.ignored.items()), *self._problems.values()]

    async def start(self) -> None:
        await self._adopt(self._read_file(), save=False)
        with contextlib.suppress(StoreUnavailableError):
            await self._catch_up()
        self._task = asyncio.create_task(self._follow())

    async def close(self) -> None:
        self._stopping.set()
        if self._task is not None:
            await self._task

    async def reconfigure(self, settings: Settings) -> None:
        async with self._lock:
            self.configured = settings
            await self._apply()

    async def refresh(self) -> None:
        with contextlib.suppress(StoreUnavailableError):
            async with self._lock:
                await self._catch_up()

    async def change(self, subject: Subject, values: Mapping[str, Value], asker: str) -> None:
        """Override keys for the whole fleet. Raises `OverrideRefusedError`."""
        await self._commit(
            lambda: [
                FleetOverride(*subject, key, value, self._next_time(), asker)
                for key, value in values.items()
            ]
        )

    async def take_back(self, chosen: Callable[[FleetOverride], bool], asker: str) -> None:
        """Take back the chosen overrides. Raises `OverrideRefusedError`."""
        await self._commit(
            lambda: [
                replace(each, value=None, time=self._next_time(), by=asker, taken_back=True)
                for each in filter(chosen, fleet_overrides.in_force(self.overrides))
            ]
        )

    def _next_time(self) -> float:
        """Return a time after every known change, so that a new one wins even if clocks differ."""
        latest = max((each.time for each in self.overrides.values()), default=0.0)
        return max(self._now(), math.nextafter(latest, math.inf))

    async def _commit(self, propose: Callable[[], list[FleetOverride]]) -> None:
        try:
            async with self._lock:
                for _ in range(_ATTEMPTS):
                    if await self._try(propose):
                        return
        except StoreUnavailableError:
            message = "the store is unavailable, so the change may not be recorded; send it again"
            raise OverrideRefusedError(503, message) from None
        raise OverrideRefusedError(503, "others keep changing the overrides; send it again")

    async def _try(self, propose: Callable[[], list[FleetOverride]]) -> bool:
        await self._catch_up()
        if "store" in self._problems:
            raise OverrideRefusedError(409, self._problems["store"])
        if self._revision is None:
            return False
        changes = propose()
        if not changes:
            return True
        overrides = fleet_overrides.merged(self.overrides, changes)
        self._check(overrides, changes)
        self._revision = await self._shared.swap(self._revision, fleet_overrides.encode(overrides))
        if self._revision is not None:
            await self._adopt(overrides)
        return self._revision is not None

    def _check(self, overrides: OverrideSet, changes: list[FleetOverride]) -> None:
        asked = {each.subject for each in changes if not each.taken_back}
        for subject, why in fleet_overrides.lay_over(self.configured, overrides).ignored.items():
            if subject in asked:
                raise OverrideRefusedError(400, why)
            if subject not in self.overlay.ignored:
                message = f"the overrides of {'.'.join(subject)} would no longer fit: {why}"
                raise OverrideRefusedError(409, message)

    async def _follow(self) -> None:
        ticks = 0
        while not self._stopping.is_set():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), TICK)
            ticks += 1
            try:
                await self.refresh()
                if "saving" in self._problems and ticks % _SAVE_RETRY_TICKS == 0:
                    async with self._lock:
                        await self._save()
            except Exception:
                _log.exception("Could not follow the fleet's overrides")

    async def _catch_up(self) -> None:
        """Merge this worker's overrides with those in Redis, and write back any that it lacks."""
        if await self._shared.revision() == self._revision:
            return
        revision, data = await self._shared.read()
        theirs: OverrideSet = {}
        self._problems.pop("store", None)
        try:
            theirs = fleet_overrides.decode(data) if data else {}
        except fleet_overrides.LaterVersionError as error:
            self._revision = revision
            self._report(
                "store", f"The fleet's overrides cannot be read: {error}. Upgrade this node."
            )
            return
        except ValueError as error:
            _log.error("The overrides in Redis are corrupt (%s); using this node's", error)
        overrides = fleet_overrides.merged(self.overrides, theirs.values())
        await self._adopt(overrides)
        self._revision = (
            revision
            if overrides == theirs
            else await self._shared.swap(revision, fleet_overrides.encode(overrides))
        )

    async def _adopt(self, overrides: OverrideSet, save: bool = True) -> None:
        if overrides == self.overrides:
            return
        for key, each in overrides.items():
            if not each.taken_back and each != self.overrides.get(key):
                _log.info("Override from %s: %s = %r", each.by, each.path, each.value)
            elif key in self.overrides and each != self.overrides[key]:
                _log.info("Override taken back from %s: %s", each.by, each.path)
        self.overrides = overrides
        await self._apply()
        if save:
            await self._save()

    async def _apply(self) -> None:
        overlay = fleet_overrides.lay_over(self.configured, self.overrides)
        await self._manager.reconfigure(overlay.settings)
        for item in overlay.ignored.items() - self.overlay.ignored.items():
            _log.warning("%s", _ignoring(item))
        self.overlay = overlay
        ignored = [
            each.subject in overlay.ignored for each in fleet_overrides.in_force(self.overrides)
        ]
        self._metrics.overrides.labels("applied").set(ignored.count(False))
        self._metrics.overrides.labels("ignored").set(ignored.count(True))

    def _read_file(self) -> OverrideSet:
        if self._file is None:
            return {}
        try:
            return fleet_overrides.decode(self._file.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, ValueError) as error:
            # A bad file must not stop the site. It is left as it is, so every worker reports it.
            self._report(
                "reading",
                f"The overrides in {self._file} cannot be read ({error}), and none will be saved "
                "there. Mend or remove the file, and restart.",
            )
            self._file = None
            return {}

    async def _save(self) -> None:
        if self._file is None:
            return
        try:
            await asyncio.to_thread(write_whole, self._file, fleet_overrides.encode(self.overrides))
            self._problems.pop("saving", None)
        except OSError as error:
            self._report(
                "saving",
                f"The overrides cannot be saved in {self._file} ({error.strerror}), so they last "
                "only as long as the store does. Set admin.state_file.",
            )

    def _report(self, topic: str, problem: str) -> None:
        if self._problems.get(topic) != problem:
            _log.error("%s", problem)
        self._problems[topic] = problem


def _ignoring(item: tuple[Subject, str]) -> str:
    subject, why = item
    return f"The overrides of {'.'.join(subject)} do not fit the config, and are ignored: {why}"
