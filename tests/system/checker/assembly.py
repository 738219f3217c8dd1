"""Checks a page that was assembled from ESI fragments.

Every text begins with its page's name in brackets, so the body itself says which edition of each
fragment it has, and for whom that was made.
"""

import re
from dataclasses import replace

from tests.system.checker import bodies
from tests.system.checker.causes import died_lately
from tests.system.checker.identity import identify
from tests.system.checker.representations import check_fields, check_vary
from tests.system.checker.violation import require
from tests.system.pages import ANONYMOUS, Page

_LABEL = re.compile(rb"\[([\w/:]*)(\]|\Z)")


def check_assembly(shell, request, response, history, setup):
    """Returns whether the body is all there."""
    require(response.status == 200, "an assembled page was answered as if it were its shell")
    check_fields(shell, request, response, setup, except_for=("cache-control", "last-modified"))
    is_shells = Page.named(shell.resource, response.fields.get("etag", "")) is not None
    require(not is_shells, "an assembled page has its shell's validator")
    if request.method == "HEAD":
        length = response.fields.get("content-length")
        require(length != str(len(shell.body)), "a field is wrong", "content-length")
        return True
    body, has_ended = bodies.decoded(response)
    reader = _Reader(body, request, response, history)
    is_whole = reader.read_page(shell)
    require(not is_whole or reader.position == len(body), "the body has wrong bytes", "at its end")
    _check_parts(reader.pages, response, setup)
    return is_whole and has_ended


class _Reader:
    """Its methods return False if the body ends first."""

    def __init__(self, body, request, response, history):
        self._body, self._context = body, (request, response, history)
        self.position, self.pages = 0, []

    def read_page(self, page):
        self.pages.append(page)
        first, *texts = page.texts
        rest = zip(page.resource.includes, texts, strict=True)
        return self._read_text(first) and all(
            self._read_include(include) and self._read_text(text) for include, text in rest
        )

    def _read_text(self, text):
        found = self._body[self.position : self.position + len(text)]
        require(text.startswith(found), "the body has wrong bytes", f"in {self._place()}")
        self.position += len(found)
        return found == text

    def _read_include(self, include):
        label = _LABEL.match(self._body, self.position)
        if self.position == len(self._body) or (label and not label[2]):
            return False
        name, (_, response, history) = label[1].decode() if label else "", self._context
        for source in include.sources:
            if not source.size:
                return True
            if Page.named(source, name):
                return self.read_page(identify(source, name, *self._context))
            require(died_lately(source, response, history), "a fragment is missing", source.path)
        require(include.is_optional, "a fragment is missing", self._place())
        return True

    def _place(self):
        return f"{[page.name for page in self.pages]}, from byte {self.position}"


def _check_parts(pages, response, setup):
    field = response.fields.get("cache-control", "")
    if any(page.user != ANONYMOUS for page in pages):
        require(re.search("private|no-store", field), "a personal page may be shared", field)
        require(not response.coding or setup.compress == "all", "a private page was compressed")
    shortest = min(_lifetime(page.cache_control) for page in pages)
    may_be_kept = all(page.cache_control != "no-store" for page in pages)
    is_strict = _lifetime(field) <= shortest and (may_be_kept or "no-store" in field)
    require(is_strict, "a page is more cacheable than one of its parts", field)
    if "no-store" not in field:
        # Tenure decodes the parts, so only the page's own coding makes it vary with that.
        check_vary(
            [replace(page, resource=replace(page.resource, coding="")) for page in pages], response
        )


def _lifetime(field):
    ages = re.findall(r"(?:max-age|s-maxage)=(\d+)", field)
    return 0 if re.search("no-cache|no-store", field) else max(map(int, ages), default=0)
