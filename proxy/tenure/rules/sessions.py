"""Tells a request that probably belongs to a signed-in user from one that only has cookies.

This is a guess from names. It decides who waits for whom, and never what may be stored or shared.
"""

import re

from tenure.rules.cookies import parse_cookies
from tenure.rules.messages import Request

_KEY_FIELD = re.compile(rb"(?:api-?key|subscription-key|(?:access|api|auth|private)-token)$")
_SESSION_NAME = re.compile(
    rb"sess|sid$|auth|token|jwt|login|logged|identity|remember", re.IGNORECASE
)
# Analytics scripts and forms give cookies with such names to every visitor.
_EVERYBODYS_NAME = re.compile(rb"^(?:_hj|_uet|ai_|sbjs_)|[cx]srf", re.IGNORECASE)


def suggests_session(request: Request) -> bool:
    headers = request.headers
    if any(map(_KEY_FIELD.search, headers)):
        return True
    return b"cookie" in headers and any(
        _SESSION_NAME.search(name) and not _EVERYBODYS_NAME.search(name)
        for name, _ in parse_cookies(headers[b"cookie"])
    )
