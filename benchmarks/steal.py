"""Says how much of a run's CPU time a virtual machine's host gave to others. Needs Linux."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


def _ticks() -> tuple[int, int]:
    user, nice, system, _idle, _waiting, hard, soft, stolen = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return stolen, user + nice + system + hard + soft + stolen


@contextlib.contextmanager
def noting_steal() -> Iterator[None]:
    before = _ticks()
    yield
    stolen, wanted = (end - start for start, end in zip(before, _ticks(), strict=True))
    print(f"The host took {stolen / max(wanted, 1):.1%} of the CPU time.", flush=True)
