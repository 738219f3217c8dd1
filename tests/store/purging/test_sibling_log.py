import os

import pytest

from tenure.store.purging.patterns import Pattern
from tenure.store.purging.purges import Purge, PurgeKind
from tenure.store.purging.sibling_log import SLOTS, Progress, SiblingLog, create_file

PURGE = Purge(PurgeKind.URL, "news", b"news.example/a")


@pytest.fixture
def logs():
    descriptor = create_file(3)
    yield [SiblingLog(descriptor, index, 3) for index in range(3)]
    os.close(descriptor)


def test_each_other_worker_reads_a_purge_once(logs):
    other = Purge(PurgeKind.TAG, "news", b"front")
    logs[0].write(PURGE, Progress.IN_REDIS)
    logs[0].write(other, Progress.ANNOUNCED)

    assert not logs[0].read()
    for log in logs[1:]:
        assert log.read() == [(PURGE, Progress.IN_REDIS), (other, Progress.ANNOUNCED)]
        assert not log.read()


def test_a_worker_sees_the_leases_of_the_others(logs):
    logs[0].publish_lease(7.5)
    logs[1].publish_lease(3.0)

    assert [log.latest_other_lease() for log in logs] == [3.0, 7.5, 7.5]


@pytest.mark.parametrize(("count", "heard"), [(SLOTS - 1, [PURGE] * (SLOTS - 1)), (SLOTS, [None])])
def test_a_reader_knows_when_the_ring_has_overtaken_it(logs, count, heard):
    logs[0].write(PURGE, Progress.POSTPONED)
    logs[1].read()
    for _ in range(count):
        logs[0].write(PURGE, Progress.POSTPONED)

    assert logs[1].read() == [(purge, Progress.POSTPONED) for purge in heard]


@pytest.mark.parametrize("kind", [PurgeKind.URL, PurgeKind.PREFIX, PurgeKind.TAG])
def test_a_long_purge_is_widened_to_fit(logs, kind):
    value = b"news.example/" + b"x" * 5000
    logs[0].write(Purge(kind, "n" * 64, value), Progress.POSTPONED)

    ((heard, _),) = logs[1].read()

    assert heard.covers("n" * 64, value, [value])
    assert not heard.covers("blog", value, [value])


def test_a_pattern_is_carried_whole_or_widened_to_its_prefix(logs):
    heard = set()
    for length in range(1, 120):
        pattern = Pattern(*[b"x" * length] * 4)
        purge = Purge(PurgeKind.PATTERN, "n" * 64, b"/a/", pattern=pattern)
        logs[0].write(purge, Progress.POSTPONED)
        ((read, _),) = logs[1].read()
        heard.add("whole" if read == purge else read)

    assert heard == {"whole", Purge(PurgeKind.PREFIX, "n" * 64, b"/a/")}


def test_many_tags_are_carried_one_by_one_and_not_widened(logs):
    tags = frozenset(b"product-%d" % number for number in range(500))
    logs[0].write(Purge(PurgeKind.TAGS, "shop", soft=True, tags=tags), Progress.POSTPONED)

    heard = {purge for purge, _ in logs[1].read()}

    assert heard == {Purge(PurgeKind.TAG, "shop", tag, soft=True) for tag in tags}
