import pytest

from tenure.store.purging.journal import Journal, JournalContents, parse
from tenure.store.purging.patterns import Pattern
from tenure.store.purging.purges import Purge, PurgeKind

PURGES = [
    Purge(PurgeKind.URL, "news", b"news.example/\xff\n"),
    Purge(PurgeKind.TAG, "*", b"front", True, ("news", "blog")),
]
# What every later release must go on reading.
SAMPLE = (
    b'{"tenure_purge_journal":1}\n'
    b'{"kind":"url","publisher":"news","value":"bmV3cy5leGFtcGxlL/8K","soft":false,"names":[]}\n'
    b'{"kind":"tag","publisher":"*","value":"ZnJvbnQ=","soft":true,"names":["news","blog"]}\n'
)
PATTERN_LINE = (
    b'{"kind":"pattern","publisher":"news","value":"","soft":false,"names":[],'
    b'"pattern":{"target":"YSQ=","host":"","content_type":"","tags":""}}\n'
)
TAGS_LINE = b'{"kind":"tags","publisher":"news","tags":["YQ==","Yg=="]}\n'


async def written(folder):
    journal = Journal(folder, b"first")
    await journal.open()
    for purge in PURGES:
        await journal.append(purge)
    return journal


async def test_a_journal_is_abandoned_only_once_its_worker_has_ended(tmp_path):
    journal, reader = await written(tmp_path), Journal(tmp_path, b"second")
    added_since = b',"pattern":null,"tags":[]'
    assert (tmp_path / "first.jsonl").read_bytes().replace(added_since, b"") == SAMPLE
    assert await reader.read_others() == {}
    assert await reader.read_others(frozenset([b"first"])) == {
        b"first": JournalContents(PURGES, False)
    }

    await journal.close(keep=True)

    assert await reader.read_others() == {b"first": JournalContents(PURGES, True)}


async def test_clearing_keeps_what_is_appended_after_it(tmp_path):
    journal = await written(tmp_path)

    journal.clear()
    await journal.append(PURGES[1])
    await journal.close(keep=True)

    assert parse((tmp_path / "first.jsonl").read_bytes()) == PURGES[1:]


@pytest.mark.parametrize(
    ("data", "purges"),
    [
        (SAMPLE, PURGES),
        (
            SAMPLE + PATTERN_LINE,
            [*PURGES, Purge(PurgeKind.PATTERN, "news", pattern=Pattern(b"a$"))],
        ),
        (
            SAMPLE + TAGS_LINE,
            [*PURGES, Purge(PurgeKind.TAGS, "news", tags=frozenset({b"a", b"b"}))],
        ),
        (SAMPLE[:-9], PURGES[:1]),
        (SAMPLE.replace(b'"url"', b'"?"'), None),
        (SAMPLE.replace(b":1}", b":2}"), None),
        (b"", None),
    ],
)
def test_only_a_torn_last_line_is_passed_over(data, purges):
    assert parse(data) == purges


async def test_a_folder_that_cannot_be_written_is_reported_and_stops_nothing(tmp_path, caplog):
    (tmp_path / "file").touch()

    await (await written(tmp_path / "file" / "purges")).close(keep=True)

    assert caplog.text.count("Set admin.state_file") == 1
