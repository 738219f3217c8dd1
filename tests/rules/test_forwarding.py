import pytest

from tenure.config.units import parse_network
from tenure.rules.forwarding import client_fields, is_passed_on, origin_fields
from tenure.rules.messages import index_fields
from tenure.server.http1.request_heads import HeadParser
from tenure.server.net.trust import Trust
from tests.support.client import encode_head

BALANCER, STRANGER = "10.0.0.1", "192.0.2.9"


def received(headers, peer=STRANGER, method="GET"):
    trust = Trust([parse_network("10.0.0.0/8")])
    head = encode_head(f"{method} / HTTP/1.1", {"Host": "Site.example", **headers}.items())
    return HeadParser(trust).parse(head, b"http", *trust.of_peer(peer))[0]


def forwarded(request):
    fields = index_fields(origin_fields(request, request.host, b"mark"))
    return {name.decode(): value.decode() for name, value in fields.items()}


def test_what_is_added():
    assert forwarded(received({"Via": "1.1 edge"})) == {
        "host": "site.example",
        "via": "1.1 edge, 1.1 tenure (mark)",
        "x-forwarded-for": STRANGER,
        "x-real-ip": STRANGER,
        "x-forwarded-proto": "http",
        "x-forwarded-host": "site.example",
        "x-forwarded-port": "80",
    }


@pytest.mark.parametrize(("host", "port"), [("a:81", "81"), ("[::1]", "80"), ("8080", "80")])
def test_the_port_is_that_of_the_host(host, port):
    assert forwarded(received({"Host": host}))["x-forwarded-port"] == port


@pytest.mark.parametrize("peer", [STRANGER, BALANCER])
@pytest.mark.parametrize(
    "name",
    [
        *("X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Forwarded-Ssl"),
        *("X_Forwarded_Host", "x_forwarded-proto", "X-Original-URL", "X-Rewrite-URL", "X-Real-IP"),
        *("X-HTTP-Method-Override", "Proxy", "Proxy-Authorization", "Keep-Alive", "TE", "Upgrade"),
    ],
)
def test_no_peer_can_tell_the_origin_of_another_url(name, peer):
    assert forwarded(received({name: "evil"}, peer)) == forwarded(received({}, peer))


def test_a_stranger_is_not_believed():
    claims = {
        "X-Forwarded-For": "127.0.0.1",
        "X-Forwarded-Proto": "https",
        "X-Forwarded-User": "admin",
        "Forwarded": "for=127.0.0.1;proto=https",
        "True-Client-IP": "127.0.0.1",
    }
    request = received(claims)
    assert (request.client, request.scheme) == (STRANGER, b"http")
    assert forwarded(request) == forwarded(received({}))


@pytest.mark.parametrize(
    ("headers", "client", "scheme"),
    [
        ({}, BALANCER, "http"),
        ({"X-Forwarded-Proto": "HTTPS"}, BALANCER, "https"),
        ({"X-Forwarded-Proto": "gopher"}, BALANCER, "http"),
        ({"X-Forwarded-For": "127.0.0.1, 192.0.2.1:555, 10.0.0.2"}, "192.0.2.1", "http"),
        ({"X-Forwarded-For": "::ffff:192.0.2.1"}, "192.0.2.1", "http"),
        ({"X-Forwarded-For": '127.0.0.1, "a b'}, "unknown", "http"),
        ({"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "https, http"}, "192.0.2.1", "http"),
        ({"X-Forwarded-For": "::2, 10.0.0.2", "X-Forwarded-Proto": "https, http"}, "::2", "https"),
        ({"Forwarded": 'for=::1, For="[2001:db8::1]:9";proto=https'}, "2001:db8::1", "https"),
        ({"Forwarded": "for=::1;proto=https", "X-Forwarded-For": "192.0.2.1"}, "192.0.2.1", "http"),
    ],
)
def test_a_trusted_proxy_is_believed_back_to_the_first_stranger(headers, client, scheme):
    sent = forwarded(received(headers, BALANCER))
    assert (sent["x-real-ip"], sent["x-forwarded-proto"]) == (client, scheme)
    assert sent["x-forwarded-for"].endswith(BALANCER)
    assert "forwarded" not in sent


def test_a_field_named_in_connection_is_gone_before_the_cache_sees_it():
    options = "Accept-Language, Host, Content-Length, X-Forwarded-For"
    headers = {"Accept-Language": "fr", "Content-Length": 3, "X-Forwarded-For": "192.0.2.1"}
    request = received({"Connection": options, **headers}, BALANCER, "POST")
    assert request.headers == index_fields(request.fields)
    assert request.headers.keys() == {b"host", b"connection", b"content-length", b"x-forwarded-for"}
    assert "connection" not in forwarded(request)


@pytest.mark.parametrize("peer", [STRANGER, BALANCER])
@pytest.mark.parametrize("name", ["x-forwarded-country", "cf-visitor", "x-real-ip", "accept"])
def test_is_passed_on_agrees_with_what_is_sent(name, peer):
    request = received({name: "mine"}, peer)
    assert is_passed_on(request, name.encode()) == (forwarded(request).get(name) == "mine")


def test_a_post_keeps_its_method_override():
    request = received({"X-HTTP-Method-Override": "PUT"}, method="POST")
    assert forwarded(request)["x-http-method-override"] == "PUT"


def test_a_response_loses_its_hop_by_hop_fields():
    cookies = [(b"Set-Cookie", b"a=1"), (b"Set-Cookie", b"b=2")]
    hop = [(b"Connection", b"X-Hop"), (b"x-hop", b"1"), (b"Keep-Alive", b"5"), (b"Trailer", b"A")]
    fields = [(b"Via", b"1.1 inner"), *hop, *cookies]
    passed = client_fields(fields, index_fields(fields), b"1.0")
    assert passed == [*cookies, (b"Via", b"1.1 inner, 1.0 tenure")]
