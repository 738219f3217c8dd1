from dataclasses import replace

from tenure.rules.conditional_requests import rewritten
from tenure.rules.directives import NO_DIRECTIVES
from tenure.rules.invalidation import stands_for_get
from tenure.rules.messages import Request, Response
from tenure.rules.policy import Policy
from tenure.rules.results import Refusal
from tenure.rules.storing import reason_to_bypass

SIGNED_IN = Request(b"GET", b"/a", [], {}, b"site.example", session=object())


def test_a_signed_in_connection_bypasses_the_cache():
    request = rewritten(SIGNED_IN, frozenset(), [(b"Accept", b"*/*")])
    assert request.session is SIGNED_IN.session
    assert reason_to_bypass(request, NO_DIRECTIVES, False, Policy()) is Refusal.CONNECTION_AUTH


def test_its_post_is_not_stored():
    fields = [(b"Content-Location", b"/a"), (b"Cache-Control", b"public, max-age=60")]
    post, response = replace(SIGNED_IN, method=b"POST"), Response(200, b"OK", fields)
    assert not stands_for_get(post, response, 0)
    assert stands_for_get(replace(post, session=None), response, 0)
