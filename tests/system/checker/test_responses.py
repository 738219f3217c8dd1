"""The checker rejects what it is there to find."""

import math
from dataclasses import replace

import pytest

from tests.system.checker import examples
from tests.system.history import Disturbance, Purge
from tests.system.messages import Request
from tests.system.pages import Page, Resource

RESOURCE = Resource("/page", 1000, credentials="authorization", vary="X-Variant")
PAGE = Page(RESOURCE, 1)
GET = Request(RESOURCE)


def answer(page=PAGE, fields=None, **changes):
    return examples.answer(page, {"content-length": "1000"} | (fields or {}), **changes)


def judge(response, request=GET, purge=None, **happened):
    return examples.judge(request, response, {RESOURCE: [purge] if purge else []}, **happened)


@pytest.mark.parametrize(
    ("response", "verdict"),
    [
        (answer(), "200"),
        (answer(body=PAGE.body[:500] + Page(RESOURCE, 2).body[500:]), "the body has wrong bytes"),
        (answer(body=PAGE.body + b"x"), "the body has wrong bytes"),
        (answer(body=b"wrong", ending="broken"), "the body has wrong bytes"),
        (answer(body=PAGE.body[:-1]), "a short body looks whole"),
        (answer(body=PAGE.body[:-1], ending="broken"), "a body was cut without a cause"),
        (answer(replace(PAGE, user="ann")), "the page is another user's"),
        (answer(replace(PAGE, variant="b")), "the page is of another variant"),
        (answer(Page(Resource("/other", 1000), 1)), "the page is of another resource"),
        (answer(fields={"content-type": "text/html"}), "a field is wrong"),
        (answer(status=304, body=b""), "a 304 confirms another page"),
        (answer(ending="malformed"), "a response broke the rules of HTTP/2"),
        (answer(status=502), "an error has no cause"),
        (answer(status=None, ending="broken"), "a request got no response"),
    ],
)
def test_only_the_whole_right_page_passes(response, verdict):
    assert judge(response) == verdict


@pytest.mark.parametrize(
    ("claimed", "sent", "verdict"),
    [
        ("10-19", slice(10, 20), "206"),
        ("10-19", slice(11, 21), "the body has wrong bytes"),
        ("11-20", slice(11, 21), "a short body looks whole"),
    ],
)
def test_a_range_must_be_the_one_asked_for(claimed, sent, verdict):
    fields = {"content-range": f"bytes {claimed}/1000"}
    response = answer(fields=fields, status=206, body=PAGE.body[sent])
    assert judge(response, replace(GET, spans=((10, 19),))) == verdict


def test_a_broken_transfer_needs_its_own_cause():
    cut = answer(body=PAGE.body[:5], ending="broken")
    assert judge(cut, deaths={"7": (RESOURCE, 10)}) == "broken, as the origin died"
    assert judge(cut, deaths={"6": (RESOURCE, 10)}) == "a body was cut without a cause"
    for node, verdict in enumerate(("as the process was killed", "without a cause")):
        assert judge(cut, disturbances=[Disturbance("killed", node, 10.5)]).endswith(verdict)


def test_a_purge_binds_the_requests_that_begin_after_it():
    purge = Purge("hard url by API", edition=2, node=1, began=8, acknowledged=9)
    assert judge(answer(), purge=purge) == "a purged edition was served"
    assert judge(answer(Page(RESOURCE, 2)), purge=purge) == "200"
    assert judge(answer(), purge=replace(purge, acknowledged=10.5)) == "200"


@pytest.mark.parametrize(
    ("node", "back", "verdict"),
    [
        (1, math.inf, "200"),
        (1, 9.5, "a purged edition was served"),
        (0, math.inf, "a purged edition was served"),
    ],
)
def test_a_post_to_a_node_that_is_cut_off_binds_the_others_when_it_is_back(node, back, verdict):
    post = Purge("POST", edition=2, node=node, began=8, acknowledged=9)
    cut = Disturbance("cut off", node, 7, back)
    assert judge(answer(), purge=post, disturbances=[cut]) == verdict


@pytest.mark.parametrize(
    ("scheme", "verdict"), [("http", "a purged edition was served"), ("https", "200")]
)
def test_a_group_is_invalidated_within_its_scheme(scheme, verdict):
    post = Purge("POST", edition=2, node=0, began=8, acknowledged=9, scheme=scheme)
    assert judge(answer(), purge=post) == verdict


@pytest.mark.parametrize(
    ("tracker", "status", "verdict"),
    [
        ("", "Tenure; hit", "200"),
        ("visitor1", "Tenure; fwd=bypass", "200"),
        ("visitor1", "Tenure; hit", "a page with a tracker was stored"),
        ("visitor2", "Tenure; fwd=uri-miss", "the page has another visitor's tracker"),
    ],
)
def test_a_tracker_shapes_only_a_page_that_nobody_else_gets(tracker, status, verdict):
    response = answer(replace(PAGE, tracker=tracker), {"cache-status": status})
    assert judge(response, replace(GET, tracker="visitor1")) == verdict


@pytest.mark.parametrize(
    ("kind", "is_owed", "verdict"),
    [
        ("stopped", False, "unanswered, as the node was down"),
        ("stopped", True, "a stream was dropped without a GOAWAY"),
        ("killed", True, "unanswered, as the node was down"),
    ],
)
def test_a_node_that_stops_answers_the_streams_that_it_has_not_turned_away(kind, is_owed, verdict):
    silence = answer(status=None, ending="broken", version="2", is_owed=is_owed)
    assert judge(silence, disturbances=[Disturbance(kind, 0, 10.5)]) == verdict


def test_a_stream_that_ends_early_looks_whole_even_if_its_process_was_killed():
    short = answer(fields={"content-length": None}, body=PAGE.body[:5], version="2")
    killed = [Disturbance("killed", 0, 10.5)]
    assert judge(short, disturbances=killed) == "a short body looks whole"
