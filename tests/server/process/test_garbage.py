import gc
import weakref

import pytest

from tenure.server.process import garbage


class Cycle:
    def __init__(self):
        self.itself = self


def test_a_young_cycle_is_freed_at_once():
    collector = garbage.GarbageCollector()
    cycle = weakref.ref(Cycle())

    collector.collect()

    assert cycle() is None


@pytest.mark.parametrize("reading", ["monotonic", "sys.getallocatedblocks"])
def test_an_old_cycle_waits_until_memory_has_grown_or_minutes_have_passed(monkeypatch, reading):
    collector, held = garbage.GarbageCollector(), Cycle()
    cycle = weakref.ref(held)
    gc.collect(1)
    del held

    collector.collect()
    assert cycle() is not None

    monkeypatch.setattr(f"{garbage.__name__}.{reading}", lambda: 10**12)
    collector.collect()
    assert cycle() is None
