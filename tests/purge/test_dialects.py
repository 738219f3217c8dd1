from ipaddress import ip_network

import pytest

from tenure.purge.dialects import PurgeCommand, PurgeRefusedError, check_sender, read_command
from tenure.rules.messages import Request, index_fields
from tenure.store.purging.purges import PurgeKind

URL, PREFIX, TAG, PUBLISHER = PurgeKind
REGEX = {"X-Purge-Method": "regex"}
LOCAL = [ip_network("127.0.0.1")]


def request(target="/", headers=None, client="127.0.0.1", **details):
    fields = [(name.encode(), value.encode()) for name, value in (headers or {}).items()]
    details = {"client": client, "peer": client, **details}
    return Request(b"PURGE", target.encode(), fields, index_fields(fields), b"a", **details)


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
        ("/", {"X-Magento-Tags-Pattern": ".*"}, PurgeCommand(PUBLISHER)),
    ],
)
def test_reads_what_plug_ins_send(target, headers, wish):
    assert read_command(request(target, headers)) == wish


@pytest.mark.parametrize(
    ("target", "headers"),
    [
        ("/.*\\.css", REGEX),
        ("/(a|b)/.*", REGEX),
        ("/page/[0-9]+", REGEX),
        ("*", {}),
        ("/", {"X-Purge-Method": "everything"}),
        ("/", {"X-Purge-Regex": "a"}),
        ("/", {"X-Magento-Tags-Pattern": "cat_p_.*"}),
        ("/", {"Cache-Tags": "node:*"}),
        ("/", {"xkey": ""}),
        ("/", {"xkey": " ".join(map(str, range(1025)))}),
    ],
)
def test_refuses_what_it_cannot_do_rather_than_purging_something_else(target, headers):
    with pytest.raises(PurgeRefusedError) as caught:
        read_command(request(target, headers))
    assert caught.value.status == 400


FORWARDED = {"X-Forwarded-For": "127.0.0.1"}


@pytest.mark.parametrize(
    ("sent", "allowed"),
    [
        (request(), True),
        (request(client="::ffff:127.0.0.1"), True),
        (request(headers=FORWARDED, peer="10.0.0.1", peer_trusted=True), True),
        (request(client="10.0.0.1"), False),
        (request(client=""), False),
        (request(headers=FORWARDED), False),
        (request(headers={"Via": "1.1 nginx"}), False),
        (request(headers={"X-Real-IP": "10.0.0.1"}, peer_trusted=True), False),
        (request(headers=FORWARDED, client="10.0.0.1", peer="127.0.0.1", peer_trusted=True), False),
        (request(headers={"Origin": "http://a"}), False),
    ],
)
def test_only_a_client_known_to_be_allowed_may_purge(sent, allowed):
    try:
        check_sender(sent, LOCAL)
    except PurgeRefusedError as error:
        assert (allowed, error.status) == (False, 403)
    else:
        assert allowed
