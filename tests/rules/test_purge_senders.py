from ipaddress import ip_network

import pytest

from tenure.rules.messages import Request, index_fields
from tenure.rules.purge_senders import why_sender_may_not_purge

LOCAL = [ip_network("127.0.0.1")]


def request(target="/", headers=None, client="127.0.0.1", **details):
    fields = [(name.encode(), value.encode()) for name, value in (headers or {}).items()]
    details = {"client": client, "peer": client, **details}
    return Request(b"PURGE", target.encode(), fields, index_fields(fields), b"a", **details)


FORWARDED = {"X-Forwarded-For": "127.0.0.1"}


@pytest.mark.parametrize(
    ("sent", "allowed"),
    [
        (request(), True),
        (request(client="::ffff:127.0.0.1"), True),
        (request(headers=FORWARDED, peer="10.0.0.1", peer_trusted=True), True),
        (request(headers={"X-Forwarded-Proto": "https"}), True),
        (request(headers={"X-Forwarded-Proto": "https"}, peer_trusted=True), True),
        (request(headers={"X-Forwarded-Proto": "https", **FORWARDED}), False),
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
    assert (why_sender_may_not_purge(sent, LOCAL) is None) == allowed
