"""The checker rejects wrong codings, and wrong fields and ranges for them."""

from dataclasses import replace

import pytest

from tests.system.checker.examples import SETUP, answer, judge
from tests.system.codings import CODINGS, encode
from tests.system.messages import Request
from tests.system.pages import BINARY, Page, Resource

TEXT = Resource("/text", 5000, media="text/plain", credentials="cookie")
PAGE = Page(TEXT, 1)
GET = Request(TEXT, fields={"accept-encoding": "gzip, br, zstd"})


def compressed(page=PAGE, coding="gzip", fields=None, **changes):
    etag = f'W/"{page.name}-{coding}"'
    coded = {"etag": etag, "content-encoding": coding, "vary": "Accept-Encoding"}
    return answer(page, coded | (fields or {}), **({"body": encode(coding, page.body)} | changes))


@pytest.mark.parametrize("coding", CODINGS)
def test_a_coded_body_is_decoded_and_compared(coding):
    def verdict(body, **changes):
        return judge(GET, compressed(coding=coding, body=body, **changes), deaths={"7": (TEXT, 10)})

    whole = encode(coding, PAGE.body)
    assert verdict(whole) == "200"
    assert verdict(encode(coding, Page(TEXT, 2).body)) == "the body has wrong bytes"
    assert verdict(encode(coding, PAGE.body[:-1])) == "a short body looks whole"
    assert verdict(whole[:-1]) == "a short body looks whole"
    assert verdict(whole[:-1], ending="broken") == "broken, as the origin died"
    assert verdict(whole + b"x") == "the body cannot be decoded"


@pytest.mark.parametrize(
    ("fields", "verdict"),
    [
        ({"etag": PAGE.etag}, "one ETag names two representations"),
        ({"etag": Page(TEXT, 2).etag}, "a field is wrong"),
        ({"vary": None}, "a field is wrong"),
    ],
)
def test_a_coding_has_fields_of_its_own(fields, verdict):
    assert judge(GET, compressed(fields=fields)) == verdict


@pytest.mark.parametrize("accepted", ["", "br", "gzip;q=0, br"])
def test_a_client_gets_only_a_coding_that_it_accepts(accepted):
    request = replace(GET, fields={"accept-encoding": accepted})
    assert judge(request, compressed()) == "the client cannot read the coding"


@pytest.mark.parametrize("changes", [{"media": BINARY}, {"policy": "no-transform"}])
def test_some_bodies_must_be_left_alone(changes):
    resource = replace(TEXT, **changes)
    response = compressed(Page(resource, 1))
    assert judge(replace(GET, resource=resource), response) == "the body was transformed"


@pytest.mark.parametrize(
    ("compress", "verdict"),
    [
        (None, "the body was transformed"),
        ("public", "a private page was compressed"),
        ("all", "200"),
    ],
)
def test_a_private_page_is_compressed_only_on_request(compress, verdict):
    request, response = replace(GET, user="ann"), compressed(replace(PAGE, user="ann"))
    assert judge(request, response, setup=replace(SETUP, compress=compress)) == verdict


def test_a_strong_etag_always_has_the_same_bytes():
    seen, strong = {}, {"etag": f'"{PAGE.name}-gzip"'}
    response = compressed(fields=strong)
    # The fifth byte of gzip is part of a time.
    other = replace(response, body=response.body[:4] + b"\1" + response.body[5:])
    assert judge(GET, response, validators=seen) == "200"
    assert judge(GET, other, validators=seen) == "one ETag names two representations"


def test_a_head_does_not_give_one_codings_length_for_another():
    head = replace(GET, method="HEAD")
    assert judge(head, compressed(fields={"content-length": None}, body=b"")) == "HEAD"
    response = compressed(fields={"content-length": str(TEXT.size)}, body=b"")
    assert judge(head, response) == "a field is wrong"


def test_a_range_counts_the_bytes_of_the_origins_coding():
    resource = replace(TEXT, coding="br")
    page, request = Page(resource, 1, coding="br"), replace(GET, resource=resource, spans=((0, 9),))
    fields = {"content-range": f"bytes 0-9/{len(page.body)}"}

    assert judge(request, answer(page, fields, status=206, body=page.body[:10])) == "206"
    wrong = answer(page, fields, status=206, body=replace(page, coding="").body[:10])
    assert judge(request, wrong) == "the body has wrong bytes"
    ours = compressed(replace(page, coding=""), fields=fields, status=206)
    assert judge(request, ours) == "a range is of bytes that may differ"


def test_a_304_confirms_only_the_coding_that_the_client_has():
    response = compressed(status=304, body=b"")
    for etag, verdict in (
        (response.fields["etag"], "304"),
        (f'W/"{PAGE.name}-br"', "a 304 confirms another page"),
    ):
        request = replace(GET, fields=GET.fields | {"if-none-match": etag})
        assert judge(request, response) == verdict
