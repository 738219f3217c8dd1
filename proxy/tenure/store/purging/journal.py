"""The files in which a node's workers keep the purges that Redis has missed.

Each worker has one file, named by its id and locked for as long as the worker lives. The file has a
header line, and then one JSON line for each purge. It exists from the start, because an empty
journal is the proof that a worker which was killed owed Redis nothing.
"""

import asyncio
import contextlib
import fcntl
import hashlib
import logging
import os
from dataclasses import dataclass
from pathlib import Path

import msgspec

from tenure.config.store import RedisSettings
from tenure.store.batching import Batcher
from tenure.store.embedded import EmbeddedSettings
from tenure.store.errors import UNREADABLE
from tenure.store.purging.purges import Purge

_log = logging.getLogger(__name__)

_HEADER = b'{"tenure_purge_journal":1}\n'
_SUFFIX = ".jsonl"
_WRITES_IN_A_BATCH = 4096

_decode_lines = msgspec.json.Decoder(Purge).decode_lines


def journal_folder(settings: RedisSettings, state_folder: Path | None) -> Path | None:
    """Return the folder that is shared by all of this machine's workers that use one cache."""
    # The embedded store's objects are lost together with its folder.
    if isinstance(settings, EmbeddedSettings):
        return settings.folder / "purges"
    if state_folder is None:
        return None
    cache = repr((settings.location, settings.sentinel_group, settings.prefix))
    return state_folder / f"purges-{hashlib.sha256(cache.encode()).hexdigest()[:12]}"


@dataclass(frozen=True, slots=True)
class JournalContents:
    purges: list[Purge] | None
    """None if the file is damaged, or was written by a later release."""
    abandoned: bool
    """Whether its worker has ended."""


class Journal:
    """One worker's journal.

    Without a folder, or after a failed write, there is no file, so other workers cannot rely on it.
    """

    def __init__(self, folder: Path | None, worker: bytes) -> None:
        self._folder = folder
        self._worker = worker
        self._descriptor: int | None = None
        self._writes: Batcher[bytes | None, None] = Batcher(self._write_batch, _WRITES_IN_A_BATCH)

    async def open(self) -> None:
        if self._folder is not None:
            await asyncio.to_thread(self._create, self._folder)

    def append(self, purge: Purge | None) -> asyncio.Future[None]:
        """The future is done when this purge, if any, and all earlier ones are on the disk."""
        return self._writes.submit(b"" if purge is None else msgspec.json.encode(purge) + b"\n")

    def clear(self) -> None:
        self._writes.submit(None).cancel()

    async def close(self, *, keep: bool) -> None:
        await self._writes.drain()
        if not keep:
            await self.remove([self._worker])
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    async def read_others(
        self, living: frozenset[bytes] | None = frozenset()
    ) -> dict[bytes, JournalContents]:
        """Read every abandoned journal, and those of the `living` workers. None means all."""
        return await asyncio.to_thread(self._read_others, living) if self._folder else {}

    async def remove(self, workers: list[bytes]) -> None:
        if self._folder is not None and workers:
            await asyncio.to_thread(self._remove, workers)

    def _path(self, worker: bytes) -> Path:
        assert self._folder is not None
        return self._folder / (os.fsdecode(worker) + _SUFFIX)

    def _create(self, folder: Path) -> None:
        # The file is named only after it is locked, or other workers would think it abandoned.
        draft = self._path(self._worker).with_suffix(".new")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            os.write(self._descriptor, _HEADER)
            draft.rename(self._path(self._worker))
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            self._give_up(error)

    async def _write_batch(self, writes: list[bytes | None]) -> list[None]:
        if self._descriptor is not None and any(each != b"" for each in writes):
            await asyncio.to_thread(self._write, self._descriptor, writes)
        return [None] * len(writes)

    def _write(self, descriptor: int, writes: list[bytes | None]) -> None:
        lines = bytearray()
        try:
            for each in writes:
                if each is None:
                    lines.clear()
                    os.ftruncate(descriptor, len(_HEADER))
                else:
                    lines += each
            while lines:
                del lines[: os.write(descriptor, lines)]
            os.fsync(descriptor)
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        _log.warning(
            "The purge journal in %s cannot be written (%s). If this worker is killed, every "
            "stored object will be revalidated once. Set admin.state_file to a writable place.",
            self._folder,
            error.strerror,
        )
        self._remove([self._worker])
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    def _read_others(self, living: frozenset[bytes] | None) -> dict[bytes, JournalContents]:
        assert self._folder is not None
        found = {}
        with contextlib.suppress(OSError):
            for path in self._folder.glob("*" + _SUFFIX):
                worker = os.fsencode(path.stem)
                even_if_locked = living is None or worker in living
                if worker != self._worker and (contents := _read(path, even_if_locked)):
                    found[worker] = contents
        return found

    def _remove(self, workers: list[bytes]) -> None:
        for worker in workers:
            with contextlib.suppress(OSError):
                self._path(worker).unlink()


def _read(path: Path, even_if_locked: bool) -> JournalContents | None:
    abandoned = True
    try:
        with path.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                abandoned = False
            return (
                JournalContents(parse(file.read()), abandoned)
                if abandoned or even_if_locked
                else None
            )
    except OSError:
        return None


def parse(data: bytes) -> list[Purge] | None:
    if not data.startswith(_HEADER):
        return None
    try:
        # A last line without its end was being written at a crash, and was never acknowledged.
        return _decode_lines(data[len(_HEADER) : data.rfind(b"\n") + 1])
    except UNREADABLE:
        return None
