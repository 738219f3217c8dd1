import os

import pytest

from tenure.store.purging.purges import Purge, PurgeKind
from tenure.store.purging.sibling_log import SLOTS, SiblingLog, create_file

PURGE = Purge(PurgeKind.URL, "news", b"news.example/a")


@pytest.fixture
def logs():
    descriptor = create_file(3)
    yield [SiblingLog(descriptor, index, 3) for index in range(3)]
    os.close(descriptor)


def test_each_other_worker_reads_a_purge_once_unless_redis_has_brought_it(logs):
    other = Purge(PurgeKind.TAG, "news", b"front")
    logs[0].write(PURGE, announced=False)
    logs[0].write(other, announced=True)

    assert not logs[0].read(in_touch=False)
    assert logs[1].read(in_touch=False) == [PURGE, other]
    assert logs[2].read(in_touch=True) == [PURGE]
    assert not logs[1].read(in_touch=False)


@pytest.mark.parametrize(("count", "heard"), [(SLOTS - 1, [PURGE] * (SLOTS - 1)), (SLOTS, [None])])
def test_a_reader_knows_when_the_ring_has_overtaken_it(logs, count, heard):
    logs[0].write(PURGE, announced=False)
    logs[1].read(in_touch=False)
    for _ in range(count):
        logs[0].write(PURGE, announced=False)

    assert logs[1].read(in_touch=False) == heard


@pytest.mark.parametrize("kind", [PurgeKind.URL, PurgeKind.PREFIX, PurgeKind.TAG])
def test_a_long_purge_is_widened_to_fit(logs, kind):
    value = b"news.example/" + b"x" * 5000
    logs[0].write(Purge(kind, "n" * 64, value), announced=False)

    (heard,) = logs[1].read(in_touch=False)

    assert heard.covers("n" * 64, value, [value])
    assert not heard.covers("blog", value, [value])
