"""The checker rejects what it is there to find."""

import math
from dataclasses import replace

import pytest

from tests.system.checker import Violation, check
from tests.system.client import Request, Response
from tests.system.model import Disturbance, History, Page, Purge, Resource
from tests.system.plan import draw

SETUP = draw(0).setup
RESOURCE = Resource("/page", 1000, credentials="authorization", vary="X-Variant")
PAGE = Page(RESOURCE, 1)
GET = Request(RESOURCE)


def answer(page=PAGE, fields=None, **changes):
    fields = page.fields | {"content-length": "1000", "x-serial": "7"} | (fields or {})
    whole = Response(0, "http", 10, 10, 11, status=200, fields=fields, body=page.body)
    return replace(whole, **changes)


def judge(response, request=GET, purge=None, **happened):
    history = History(**happened)
    history.editions[RESOURCE] = 2
    history.purges[RESOURCE] += [purge] if purge else []
    try:
        return check(request, response, history, SETUP)
    except Violation as violation:
        return violation.args[0]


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
