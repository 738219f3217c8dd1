"""The values of fields and targets. Inputs of several parts have one part a line."""

import contextlib
import math
from itertools import pairwise

from fuzz.target import seeded
from tenure.purge.dialects import MOST_TAGS, PurgeRefusedError, read_command
from tenure.purge.urls import split_url
from tenure.rules import directives, negotiation, ranges, variants
from tenure.rules.answers import Representation
from tenure.rules.dates import parse_date
from tenure.rules.freshness import compute_freshness
from tenure.rules.invalidation import invalidated_targets
from tenure.rules.key import key_target
from tenure.rules.messages import Fields, Request, Response, index_fields
from tenure.rules.policy import Policies, Policy, Rule, name_pattern, path_pattern
from tenure.rules.routing import normalise_path
from tenure.rules.storing import reason_not_to_store

_NOW = 1_800_000_000.0
_KEYED = Policy(ignore_query=name_pattern(["utm_*"]), sort_query=True, key_cookies=(b"a",))
_POLICIES = Policies(_KEYED, [Rule(path_pattern("/private/"), None, Policy(bypass=True))])


def _fields(lines: list[bytes]) -> Fields:
    return [(name, value.strip()) for name, _, value in (line.partition(b":") for line in lines)]


def _request(lines: list[bytes], target: bytes = b"/", method: bytes = b"GET") -> Request:
    fields = _fields(lines)
    return Request(method, target, fields, index_fields(fields), b"a.example")


def _exchange(data: bytes) -> tuple[Request, Response]:
    """A request's fields, an empty line, and a response's."""
    asked, _, answered = data.partition(b"\n\n")
    return _request(asked.split(b"\n")), Response(200, b"OK", _fields(answered.split(b"\n")))


@seeded(
    b"Sun, 06 Nov 1994 08:49:37 GMT", b"Sunday, 06-Nov-94 08:49:60 GMT", b"Sun Nov  6 08:49:37 1994"
)
def date(data: bytes) -> None:
    moment = parse_date(data, _NOW)
    assert moment is None or (math.isfinite(moment) and moment == parse_date(data.upper(), _NOW))


@seeded(
    b'max-age=60, s-maxage="5", no-cache="a, b", stale-if-error=1; private\n',
    b'max-stale, min-fresh=1\nmax-age=1, private="a", a=(b 1.5);c=:YQ==:, d=@1, e=%"%c3%a9", f=?0',
)
def cache_control(data: bytes) -> None:
    general, _, targeted = data.partition(b"\n")
    headers = {b"cache-control": general, b"cdn-cache-control": targeted}
    for found in (
        directives.response_directives(headers),
        directives.request_directives(headers, obey_no_cache=True),
    ):
        assert 0 <= (found.max_age or 0) <= directives.MOST_SECONDS
    assert directives.response_directives({b"cache-control": b"no-store," + general}).no_store


@seeded(b"bytes=0-9, 5-20,-3,90-", b"bytes 0-9/100")
def byte_ranges(data: bytes) -> None:
    spans = ranges.resolve(ranges.parse_range(data), 100)
    assert len(spans) <= ranges.MOST_RANGES
    assert all(0 <= span.start < span.stop <= 100 for span in spans)
    assert all(first.stop < second.start for first, second in pairwise(spans))
    if part := ranges.parse_content_range(data):
        assert 0 <= part[0].start < part[0].stop <= part[1]


@seeded(b"gzip;q=0.5, br, *;q=0, identity ; q=1.0\nx-gzip, br")
def accept_encoding(data: bytes) -> None:
    accepted, _, coding = data.partition(b"\n")
    assert 0 <= negotiation.coding_quality(accepted, negotiation.content_coding(coding)) <= 1
    if b"gzip" not in accepted.lower().translate(None, b" \t") and b"*" not in accepted:
        assert not negotiation.coding_quality(accepted, b"gzip")


@seeded(
    b"accept-encoding:gzip\nx-a:1, 2\ncookie:a=1\n\nvary:X-A, Accept-Encoding\ncontent-encoding:br",
    b"accept-language:de, en;q=0.5\n\nvary:accept-language\ncontent-language:de",
    b"gzip;x-a;digest;wanted;de",
)
def vary(data: bytes) -> None:
    request, response = _exchange(data)
    assert variants.suitability(data, request, _KEYED) >= 0
    names = variants.vary_names(response)
    if names is None:
        return
    for policy in (Policy(), _KEYED):
        name = variants.variant_name(request, response, policy)
        assert variants.choose([name], request, policy) == [name]
        if b"x-a" in names:
            other = _request([b"x-a:another" + request.headers.get(b"x-a", b"")])
            assert not variants.suitability(name, other, policy)


@seeded(
    b'range:bytes=0-1,5-\nif-range:"a"\nif-none-match:W/"b", c\n\netag:"a"\nage:5\nexpires:0',
    b"if-modified-since:Sun Nov  6 08:49:37 1994\n\nlast-modified:Sun, 06 Nov 1994 08:49:37 GMT",
    b"authorization:a\n\nlocation:http://a.example:80/b/../c?d\ncontent-location://[::1]/\nxkey:a",
)
def caching_rules(data: bytes) -> None:
    request, response = _exchange(data)
    freshness = compute_freshness(response, _NOW, _NOW, Policy())
    assert freshness.born <= _NOW and math.isfinite(freshness.fresh_until)
    refusal = reason_not_to_store(request, response, freshness, Policy())
    assert refusal or b"set-cookie" not in response.headers
    answer = Representation(response, 100).answer(request, _NOW, lambda: b"boundary")
    sizes = [len(part) if isinstance(part, bytes) else part.size for part in answer.parts]
    assert sum(sizes) == (answer.length or 0)
    assert invalidated_targets(_request([], method=b"POST"), response)[0] == b"/"


@seeded(b"a/./b/../%2e%2e//c\\d;e%2F?utm_a=1&b=2&a;c", b"private/..%2fa")
def path(data: bytes) -> None:
    target = b"/" + data.replace(b"#", b"")
    normal = normalise_path(target)
    assert normal.startswith(b"/") and b"//" not in normal
    assert {b".", b".."}.isdisjoint(normal.split(b"/"))
    policy = _POLICIES.for_target(target)
    assert policy.bypass or not (target.startswith(b"/private/") or normal.startswith(b"/private/"))
    # The hot tier takes a target that equals a key for a request with that key.
    key = key_target(target, policy)
    assert key_target(key, policy) == key and _POLICIES.for_target(key) == policy


@seeded(
    b"/a\\.b/.*\nx-purge-method:regex\nsoft-purge:1",
    b"/\nx-magento-tags-pattern:((^|,)a(,|$))|((^|,)b(,|$))\ncache-tags:a|b c",
    b"https://a.example:443/b?c#d",
)
def purge_pattern(data: bytes) -> None:
    target, *lines = data.split(b"\n")
    with contextlib.suppress(PurgeRefusedError):
        assert len(read_command(_request(lines, target, b"PURGE")).values) <= MOST_TAGS
    with contextlib.suppress(PurgeRefusedError):
        host, rest = split_url(target.decode(errors="replace"))
        assert b"/" not in host and rest.startswith(b"/")
