"""The checker rejects a page whose fragments are not the right ones, or whose head is too lax."""

from dataclasses import replace

import pytest

from tests.system.checker.examples import answer, judge
from tests.system.codings import encode
from tests.system.history import Purge
from tests.system.messages import Request
from tests.system.pages import Include, Page, Resource

NEWS = Resource("/news", 300, media="text/html", policy="brief")
CART = Resource("/cart", 300, media="text/html", credentials="cookie", vary="Cookie")
SHELL = Resource(
    "/shell", 900, media="text/html", includes=(Include((NEWS,), True), Include((CART,)))
)
ANN = Request(SHELL, user="ann", fields={"accept-encoding": "gzip"})
ANNS_CART, FIRST_NEWS = Page(CART, 1, user="ann").body, Page(NEWS, 1).body


def body(news=FIRST_NEWS, cart=ANNS_CART):
    first, second, third = Page(SHELL, 1).texts
    return first + news + second + cart + third


def assembled(content, fields=None, **changes):
    head = {"etag": None, "cache-control": "private, no-store"} | (fields or {})
    return answer(Page(SHELL, 1), head, body=content, **changes)


@pytest.mark.parametrize(
    ("content", "verdict"),
    [
        (body(), "assembled"),
        (body(cart=Page(CART, 1, user="bob").body), "the page is another user's"),
        (body(cart=Page(CART, 1).body), "the page is another user's"),
        (body(Page(NEWS, 1, tracker="visitor2").body), "the page has another visitor's tracker"),
        (body(FIRST_NEWS[:100]), "the body has wrong bytes"),
        (body(FIRST_NEWS[:100] + Page(NEWS, 2).body[100:]), "the body has wrong bytes"),
        (body(b""), "a fragment is missing"),
        (body(ANNS_CART, FIRST_NEWS), "a fragment is missing"),
        (Page(SHELL, 1).body, "a fragment is missing"),
        (body() + b"x", "the body has wrong bytes"),
        (body()[:-1], "a short body looks whole"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_only_this_visitors_fragments_in_their_places_pass(content, verdict):
    assert judge(ANN, assembled(content)) == verdict


def test_a_purged_fragment_does_not_appear():
    purges = {NEWS: [Purge("hard one by BAN", edition=2, node=0, began=8, acknowledged=9)]}
    assert judge(ANN, assembled(body()), purges) == "a purged edition was served"
    assert judge(ANN, assembled(body(Page(NEWS, 2).body)), purges) == "assembled"


def test_only_an_optional_fragment_may_be_left_out_when_its_origin_dies():
    deaths = {"1": (NEWS, 10), "2": (CART, 10)}
    assert judge(ANN, assembled(body(news=b"")), deaths=deaths) == "assembled"
    assert judge(ANN, assembled(body(cart=b"")), deaths=deaths) == "a fragment is missing"


def test_a_page_breaks_only_if_a_part_of_it_has():
    for length in range(len(body())):
        cut = assembled(body()[:length], ending="broken")
        assert judge(ANN, cut) == "a body was cut without a cause"
        assert judge(ANN, cut, deaths={"1": (CART, 10)}) == "broken, as a fragment's origin died"


@pytest.mark.parametrize(
    ("fields", "verdict"),
    [
        ({"cache-control": "max-age=1", "vary": "Cookie"}, "assembled"),
        ({"cache-control": "max-age=1"}, "a field is wrong"),
        ({"cache-control": "max-age=2"}, "a page is more cacheable than one of its parts"),
        ({"etag": Page(SHELL, 1).etag}, "an assembled page has its shell's validator"),
    ],
)
def test_the_head_holds_for_every_part(fields, verdict):
    assert judge(Request(SHELL), assembled(body(cart=Page(CART, 1).body), fields)) == verdict


def test_a_personal_fragment_makes_the_page_private():
    shared = assembled(body(), {"cache-control": "max-age=0"})
    assert judge(ANN, shared) == "a personal page may be shared"
    coded = {"content-encoding": "gzip", "vary": "Accept-Encoding"}
    assert judge(ANN, assembled(encode("gzip", body()), coded)) == "a private page was compressed"


@pytest.mark.parametrize("status", [206, 304])
def test_the_shells_conditions_and_ranges_do_not_apply(status):
    response = replace(assembled(b""), status=status)
    assert judge(ANN, response) == "an assembled page was answered as if it were its shell"


def test_html_without_tags_may_lose_its_validators_only_in_a_head_from_the_origin():
    def verdict(method, status):
        fields = {"etag": None, "content-length": None, "cache-status": f"Tenure; {status}"}
        return judge(Request(NEWS, method), answer(Page(NEWS, 1), fields))

    assert verdict("HEAD", "fwd=uri-miss") == "HEAD"
    assert verdict("HEAD", "hit") == verdict("GET", "fwd=uri-miss") == "a field is wrong"
