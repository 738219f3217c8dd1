"""Checks a page's coding, fields and bytes, whether they are the origin's or Tenure made them."""

import zlib
from dataclasses import replace

from tests.system import codings
from tests.system.checker import bodies
from tests.system.checker.violation import require
from tests.system.pages import ANONYMOUS, BINARY, Page

_FIELDS_OF_A_304 = ("cache-control",)
_CHECKED_APART = ("etag", "vary", "content-encoding")


def check_fields(page, request, response, setup, *, except_for=()):
    for name, value in page.fields.items():
        found = response.fields.get(name)
        if response.status == 304 and name not in _FIELDS_OF_A_304 and found is None:
            continue
        if name == "content-type" and bodies.boundary(response):
            continue
        if name not in (*_CHECKED_APART, *except_for):
            require(found == value, "a field is wrong", f"{name} should be {value}")
    _check_coding(page, request, response, setup)


def check_representation(page, request, response, history, setup):
    """Returns whether the body is all there."""
    etag = response.fields.get("etag", "")
    require(Page.named(page.resource, etag) == page, "a field is wrong", "etag")
    check_vary([page], response)
    theirs = {each.etag: each for each in (page, replace(page, coding=page.resource.coding))}
    if response.status == 304:
        return True
    if (sent := theirs.get(etag)) is not None:
        require(response.coding == sent.coding, "one ETag names two representations")
        _check_length(len(sent.body), response)
        return request.method == "HEAD" or bodies.compare(
            sent.body, response.body, request, response
        )
    require(_may_transform(page.resource, setup), "a field is wrong", "etag")
    _check_strong_etag(etag, request, response, history)
    if not response.coding:
        _check_length(len(page.body), response)
    if request.method == "HEAD":
        is_uncoded = response.fields.get("content-length") == str(len(page.body))
        require(not (response.coding and is_uncoded), "a field is wrong", "content-length")
        return True
    require(response.status == 200 or not response.coding, "a range is of bytes that may differ")
    body, has_ended = bodies.decoded(response)
    return bodies.compare(page.body, body, request, response) and has_ended


def _may_transform(resource, setup):
    is_text = resource.media != BINARY and resource.policy != "no-transform"
    return is_text and (setup.compress or setup.esi)


def _check_coding(page, request, response, setup):
    resource, coding = page.resource, response.coding
    accepted = codings.accepted(request.fields.get("accept-encoding", ""))
    require(coding in accepted, "the client cannot read the coding")
    if coding not in ("", resource.coding):
        require(setup.compress and _may_transform(resource, setup), "the body was transformed")
        is_secret = page.user != ANONYMOUS and setup.compress != "all"
        require(not is_secret, "a private page was compressed")


def check_vary(pages, response):
    needed = {"accept-encoding"} if response.coding else set()
    needed = needed.union(*(_names(page.fields.get("vary", "")) for page in pages))
    vary = _names(response.fields.get("vary", ""))
    require(vary >= needed, "a field is wrong", f"vary should have {needed}")


def _names(field):
    return set(field.lower().replace(",", " ").split())


def _check_length(size, response):
    length = response.fields.get("content-length", str(size))
    require(response.status == 206 or length == str(size), "a field is wrong", "content-length")


def _check_strong_etag(etag, request, response, history):
    """Every response with one strong ETag has the same bytes (RFC 9110 section 8.8.1)."""
    seen = {"coding": response.coding}
    if response.status == 200 and "content-length" in response.fields:
        seen["length"] = int(response.fields["content-length"])
    is_whole = response.ending == "whole" and not response.ends_by_close
    if response.status == 200 and request.method == "GET" and is_whole:
        seen |= {"length": len(response.body), "checksum": zlib.crc32(response.body)}
    if not etag.startswith("W/"):
        for name, value in seen.items():
            first = history.validators.setdefault((etag, name), value)
            require(first == value, "one ETag names two representations", f"{name} was {first}")
