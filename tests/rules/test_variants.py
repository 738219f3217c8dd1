import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.rules.messages import Response
from tenure.rules.policy import Policy
from tenure.rules.variants import choose, outdated_by, suitability, variant_name, vary_names
from tests.support.messages import request, response

PLAIN = Policy()
BY_CODING = "Vary: Accept-Encoding"
GZIP = "Content-Encoding: gzip"
HEADERS = st.dictionaries(st.sampled_from("ABC"), st.text("xy;=", max_size=2))


def matches(first, reply, second, policy=PLAIN):
    name = variant_name(request(*first), response(*reply), policy)
    return suitability(name, request(*second), policy) > 0


@given(st.sets(st.sampled_from("ABC")), HEADERS, HEADERS)
def test_requests_match_exactly_when_the_named_headers_are_equal(names, first, second):
    one, other = ([f"{name}: {value}" for name, value in each.items()] for each in (first, second))
    equal = all(first.get(name) == second.get(name) for name in names)
    assert matches(one, [f"Vary: {name}" for name in names], other) is equal


@given(st.lists(st.sampled_from(["Accept", "COOKIE", "x-a", "", "*"]), max_size=5))
def test_vary_is_a_set_of_names_unless_it_has_a_star(members):
    expected = tuple(sorted({member.lower().encode() for member in members if member}))
    found = vary_names(response("Vary: " + " , ".join(members)))
    assert found == (None if "*" in members else expected)


@given(
    st.binary(max_size=12), st.binary(max_size=12), st.binary(max_size=12), st.binary(max_size=12)
)
def test_any_storable_response_matches_the_request_that_fetched_it(vary, coding, language, value):
    asked = request()
    asked.headers.update({b"accept-encoding": value, b"accept-language": value})
    fields = [(b"Content-Encoding", coding), (b"Content-Language", language)]
    for names in (vary, b"accept-encoding, accept-language"):
        reply = Response(200, b"", [*fields, (b"Vary", names)])
        if vary_names(reply) is not None:
            assert suitability(variant_name(asked, reply, PLAIN), asked, PLAIN) > 0


@pytest.mark.parametrize(
    ("first", "reply", "second", "expected"),
    [
        ("gzip, deflate", [BY_CODING, GZIP], "br, gzip", True),
        ("gzip", [BY_CODING, GZIP], "br", False),
        ("gzip", [GZIP], "", False),
        ("gzip", [BY_CODING], "", True),
        ("gzip", [BY_CODING], "gzip, br", True),
        ("gzip", [BY_CODING], "gzip, identity;q=0", False),
        ("", [BY_CODING], "identity", True),
        ("", [BY_CODING], "gzip", False),
        ("", [], "gzip", True),
        ("br", [GZIP], "br", True),
        ("br", [GZIP], "", False),
    ],
)
def test_codings(first, reply, second, expected):
    assert matches([f"Accept-Encoding: {first}"], reply, [f"Accept-Encoding: {second}"]) is expected


def test_the_client_gets_the_coding_that_it_likes_best():
    offers = request("Accept-Encoding: gzip, br")
    plain, gzip, brotli = (
        variant_name(offers, response(BY_CODING, f"Content-Encoding: {coding}"), PLAIN)
        for coding in ("identity", "gzip", "br")
    )
    asked = request("Accept-Encoding: gzip;q=0.5, br")
    assert choose([plain, gzip, brotli], asked, PLAIN) == [brotli, gzip, plain]


@pytest.mark.parametrize(
    ("second", "expected"),
    [("DE;q=0.5,fr", True), ("de, en;q=0.9", True), ("de-CH, de;q=0.9", False), ("en", False)],
)
def test_languages(second, expected):
    reply = ["Vary: Accept-Language", "Content-Language: de"]
    first = ["Accept-Language: fr, de;q=0.5"]
    assert matches(first, reply, [f"Accept-Language: {second}"]) is expected


def test_key_headers_and_cookies_divide_a_url_and_stay_secret():
    policy = Policy(key_headers=(b"x-device",), key_cookies=(b"plan",))
    first = ["X-Device: phone", "Cookie: a=1; plan=gold"]
    assert matches(first, [], ["X-Device: phone", "Cookie: plan=gold; b=2"], policy)
    assert not matches(first, [], ["X-Device: phone", "Cookie: plan=gold; plan=free"], policy)
    assert not matches(first, [], ["Cookie: plan=gold"], policy)
    name = variant_name(request(*first), response(), policy)
    assert b"gold" not in name
    assert not suitability(name, request(*first), PLAIN)
    assert not suitability(b"", request(*first), policy)


def test_varying_by_a_forwarding_header_varies_by_client():
    name = variant_name(request(), response("Vary: X-Forwarded-For"), PLAIN)
    assert suitability(name, request(), PLAIN)
    assert not suitability(name, request(client="192.0.2.2"), PLAIN)


def test_names_already_in_a_store_keep_their_meaning():
    asked = request("Accept-Encoding: gzip", "Accept-Language: de", "Origin: a", "Cookie: k=v")
    reply = response("Vary: Origin, Accept-Language", GZIP, "Content-Language: de")
    stored = b"gzip;origin;poT8ifaffBV6mLtbuWJl;TTKgqaZb4urhl8pU-XZ7;de"
    assert variant_name(asked, reply, Policy(key_cookies=(b"k",))) == stored
    assert not suitability(b"a format of the future", asked, PLAIN)


def named(asked, reply, *siblings):
    return variant_name(request(*asked), response(*reply), PLAIN, siblings)


def test_a_response_without_vary_inherits_the_headers_of_its_siblings():
    cors = named(["Origin: a"], ["Vary: Origin"])
    plain = named([], [], cors)

    assert plain == b"identity;?origin,origin;kd7pXNGPrSW7RAPs7pMc;;"
    assert choose([plain, cors], request(), PLAIN) == [plain]
    assert choose([plain, cors], request("Origin: a"), PLAIN) == [cors]
    assert choose([plain, cors], request("Origin: b"), PLAIN) == []
    assert outdated_by(plain, [cors]) == []
    assert named([], [], plain) == plain


def test_inheritance_ends_when_the_origin_stops_varying():
    cors = named(["Origin: a"], ["Vary: Origin"])
    plain = named([], [], cors)

    assert named(["Origin: a"], [], cors, plain) == b""
    assert named(["Origin: b"], [], plain) == b""
    assert outdated_by(b"", [cors, plain]) == [cors, plain]


@pytest.mark.parametrize("coding", [[], [GZIP]])
def test_an_older_response_without_vary_gives_way_to_a_variant(coding):
    offer = "Accept-Encoding: gzip"
    plain, cors = named([offer], coding), named([offer, "Origin: a"], [*coding, "Vary: Origin"])

    assert choose([plain, cors], request(offer), PLAIN) == [plain]
    assert choose([plain, cors], request(offer, "Origin: a"), PLAIN) == [cors]
    assert choose([plain, cors], request(offer, "Origin: b"), PLAIN) == []
