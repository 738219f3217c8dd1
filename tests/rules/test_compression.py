import pytest

from tenure.rules.coded_etags import coded_etag, with_origin_etags
from tenure.rules.compression import best_coding, is_text
from tests.support.messages import request, response


@pytest.mark.parametrize(
    ("accepted", "source", "best"),
    [
        ("gzip, deflate, br, zstd", "identity", "zstd"),
        ("gzip, deflate, br", "identity", "br"),
        ("gzip, deflate, br, zstd", "gzip", "gzip"),
        ("gzip;q=0.5, br", "gzip", "br"),
        ("GZIP;q=0.9, br;q=0.1", "identity", "gzip"),
        ("gzip;q=0.5, identity", "identity", "identity"),
        ("gzip;q=0", "gzip", "identity"),
        ("*", "identity", "gzip"),
        ("*;q=0", "gzip", "identity"),
        ("deflate", "identity", "identity"),
        ("", "br", "identity"),
    ],
)
def test_the_best_coding(accepted, source, best):
    assert best_coding(accepted.encode(), source.encode()) == best.encode()


def test_which_types_are_text():
    for kind in ("Text/HTML; charset=x", "image/svg+xml", "application/ld+json", "font/ttf"):
        assert is_text(response(f"Content-Type: {kind}"))
    for kind in ("text/event-stream", "image/png", "font/woff2", "application/json-seq", ""):
        assert not is_text(response(f"Content-Type: {kind}"))


@pytest.mark.parametrize("etag", ['"a"', 'W/"a"', '"a-gzip"', '"a,b"', '""'])
def test_the_origin_gets_its_own_etag_back(etag):
    ours = coded_etag(etag.encode(), b"br").decode()
    sent = with_origin_etags(request(f'If-Match: "other", {ours}', method="PUT"))
    assert sent.headers[b"if-match"].decode() == f'"other", {etag}'
