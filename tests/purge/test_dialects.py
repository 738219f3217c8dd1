import pytest

from tenure.purge.commands import PurgeCommand, PurgeRefusedError
from tenure.purge.dialects import read_command
from tenure.rules.messages import Request, index_fields
from tenure.rules.tags import MOST_TAGS
from tenure.store.purging.patterns import Pattern
from tenure.store.purging.purges import PurgeKind

URL, PREFIX, TAG, PUBLISHER, PATTERN, _ = PurgeKind
REGEX = {"X-Purge-Method": "regex"}


def request(target="/", headers=None):
    method, _, target = target.rpartition(" ")
    fields = [(name.encode(), value.encode()) for name, value in (headers or {}).items()]
    return Request(method.encode() or b"PURGE", target.encode(), fields, index_fields(fields), b"a")


def matching(**conditions):
    return PurgeCommand(PATTERN, pattern=Pattern(**conditions))


@pytest.mark.parametrize(
    ("target", "headers", "wish"),
    [
        ("/a?b", {}, PurgeCommand(URL, (b"/a?b",))),
        ("/a", {"X-Purge-Method": "default"}, PurgeCommand(URL, (b"/a",))),
        ("/a*", {"X-Purge-Method": "exact"}, PurgeCommand(URL, (b"/a*",))),
        ("/a", {"Soft-Purge": "1"}, PurgeCommand(URL, (b"/a",), soft=True)),
        ("/a/*", {}, PurgeCommand(PREFIX, (b"/a/",))),
        ("/.*", REGEX, PurgeCommand(PREFIX, (b"/",))),
        ("/", REGEX, PurgeCommand(PREFIX, (b"/",))),
        ("/v1\\.2/(.*)", REGEX, PurgeCommand(PREFIX, (b"/v1.2/",))),
        ("/a.html$", REGEX, PurgeCommand(URL, (b"/a.html",))),
        ("/", {"Surrogate-Key": "a b"}, PurgeCommand(TAG, (b"a", b"b"))),
        ("/", {"X-Cache-Tags": "a, b", **REGEX}, PurgeCommand(TAG, (b"a", b"b"))),
        ("/", {"xkey-softpurge": "a"}, PurgeCommand(TAG, (b"a",), soft=True)),
        (
            "/",
            {"Cache-Tags": "node:1|node:2"},
            PurgeCommand(TAG, (b"node:1", b"node:2", b"node:1|node:2")),
        ),
        ("/", {"X-Cache-Tags": "(a\\-1|b)(,.+)?$"}, PurgeCommand(TAG, (b"a-1", b"b"))),
        (
            "/",
            {"X-Magento-Tags-Pattern": "((^|,)cat_p_1(,|$))|((^|,)cms_b(,|$))"},
            PurgeCommand(TAG, (b"cat_p_1", b"cms_b")),
        ),
        ("/", {"X-Magento-Tags-Pattern": ".*"}, matching()),
        ("/", {"X-Magento-Tags-Pattern": "cat_p_.*"}, matching(tags=b"cat_p_.*")),
        ("/", {"X-Magento-Tags-Pattern": "(^|,)cat_p"}, matching(tags=b"(^|,)cat_p")),
        ("/page/[0-9]+", REGEX, matching(target=b"/page/[0-9]+", host=b"^a$")),
        (
            "/a",
            {"X-Host": "b", "X-Purge-Key": "k", "X-Datadog-Tags": "c"},
            PurgeCommand(URL, (b"/a",)),
        ),
        ("/search?q=a*b", {}, PurgeCommand(URL, (b"/search?q=a*b",))),
        ("SOFTPURGE /a", {}, PurgeCommand(URL, (b"/a",), soft=True)),
        ("URIBAN /a*", {}, PurgeCommand(URL, (b"/a*",))),
        ("BAN /a", {}, PurgeCommand(URL, (b"/a",))),
        ("BAN /tags", {"Cache-Tags": "a[0] b"}, PurgeCommand(TAG, (b"a[0]", b"b"))),
        ("FULLBAN /", {}, PurgeCommand(PUBLISHER)),
    ],
)
def test_reads_what_plug_ins_send(target, headers, wish):
    assert read_command(request(target, headers)) == wish


@pytest.mark.parametrize(
    ("target", "headers"),
    [
        ("BAN /", {}),
        ("BAN /tags", {}),
        ("BAN /", {"X-Url": ""}),
        ("BAN /", {"X-Url": "^/a", "X-Ban-Url": "^/b"}),
        ("BAN /", {"X-Url": ".*", "My-Cache-Tags": "a"}),
        ("PURGEKEYS /", {}),
        ("PURGEEVERYTHING /", {}),
        ("/", {"X-Location-Id": "2"}),
        ("*", {}),
        ("/", {"X-Purge-Method": "everything"}),
        ("/", {"X-Magento-Tags-Pattern": ""}),
        ("/", {"Cache-Tags": "node:*"}),
        ("/", {"xkey": ""}),
        ("/", {"xkey": " ".join(map(str, range(MOST_TAGS + 1)))}),
    ],
)
def test_refuses_what_it_cannot_do_rather_than_purging_something_else(target, headers):
    with pytest.raises(PurgeRefusedError) as caught:
        read_command(request(target, headers))
    assert caught.value.status == 400


@pytest.mark.parametrize("target", ["/A*", "/A.*", "/C*-algebra", "/w?title=A*", "/purgeall"])
def test_without_wildcards_a_path_is_only_itself(target):
    assert read_command(request(target), wildcards=False) == PurgeCommand(URL, (target.encode(),))
