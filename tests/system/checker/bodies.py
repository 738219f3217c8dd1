"""Compares a body, or the ranges of one, with the bytes that it should have."""

import re

from tests.system import codings
from tests.system.checker.violation import Violation, require
from tests.system.pages import resolve

_CONTENT_RANGE = r"bytes (\d+)-(\d+)/(\d+)"


def decoded(response):
    """Returns what can be decoded, and whether the coding has ended."""
    try:
        return codings.decode(response.coding, response.body)
    except ValueError as error:
        raise Violation("the body cannot be decoded", error) from None


def compare(expected, body, request, response):
    """Even a broken transfer must have only the right bytes. Returns whether it has them all."""
    size = len(expected)
    if response.status == 200:
        parts = [(0, size - 1, body)]
    elif separator := boundary(response):
        parts = list(_parts(body, separator, size))
    else:
        parts = [(*_span(response.fields.get("content-range", ""), size), body)]
    for first, last, content in parts:
        require(expected[first : last + 1].startswith(content), "the body has wrong bytes")
    wanted = [(0, size - 1)]
    if response.status == 206:
        wanted = [found for span in request.spans if (found := resolve(span, size))]
    is_covered = all(
        any(first <= start and end < first + len(content) for first, _, content in parts)
        for start, end in wanted
    )
    return is_covered and all(len(content) == last + 1 - first for first, last, content in parts)


def boundary(response):
    kind = response.fields.get("content-type", "")
    found = re.fullmatch(r"multipart/byteranges; *boundary=(.+)", kind)
    return found[1].encode() if found and response.status == 206 else None


def _parts(body, separator, size):
    for part in (b"\r\n" + body).split(b"\r\n--" + separator)[1:]:
        head, blank_line, content = part.partition(b"\r\n\r\n")
        if blank_line:
            first, last = _span(head.decode("latin-1"), size)
            # A transfer that broke may end with the beginning of the next boundary.
            excess = content[last + 1 - first :]
            require((b"\r\n--" + separator).startswith(excess), "the body has wrong bytes")
            yield first, last, content[: last + 1 - first]


def _span(text, size):
    found = re.search(_CONTENT_RANGE, text)
    require(found and int(found[3]) == size, "a field is wrong", "content-range")
    return int(found[1]), int(found[2])
