"""Finds the ESI tags in a body. No I/O.

It reads markup as Varnish does, so that a page has the same bytes behind either. A tag counts only
where an element could begin: not inside another tag, a comment or CDATA. A tag that is unknown or
malformed is dropped, up to its `>`.
"""

import re

import msgspec

from tenure.cache.esi.limits import MOST_TAGS, EsiError, EsiFault

_OPENING = rb"<(?:!--esi|!--|!\[CDATA\[|/?esi:)"
_TOKEN, _TOKEN_IN_ESI_COMMENT = re.compile(_OPENING), re.compile(_OPENING + rb"|-->")
_ENDINGS = {b"<!--": b"-->", b"<![CDATA[": b"]]>"}
_ATTRIBUTE = rb"""\s++([A-Za-z_:][\w:.-]*+)(?:=(?:"([^">]*+)"|'([^'>]*+)'|([^\s>"'][^\s>]*+)\s))?"""
_ATTRIBUTES = re.compile(_ATTRIBUTE)
_TAG = re.compile(
    rb"<(?P<end>/?)esi:(?P<name>include|remove)(?:%b)*\s*+(?P<empty>/?)>" % _ATTRIBUTE
)
_ENTITIES = {b"&amp;": b"&", b"&lt;": b"<", b"&gt;": b">", b"&quot;": b'"', b"&apos;": b"'"}
_ENTITY = re.compile(b"|".join(_ENTITIES))
_LONGEST_TAG = 32 * 2**10


class Include(msgspec.Struct, array_like=True, frozen=True):
    src: bytes
    alt: bytes = b""
    optional: bool = False
    """It has `onerror="continue"`."""


class Step(msgspec.Struct, array_like=True, frozen=True):
    """A span of the decoded body that is sent, and the include that follows it."""

    start: int
    stop: int
    include: Include | None = None


Template = tuple[Step, ...]
"""It is empty if the body has no ESI tags. Its encoding is a stored format."""

encode_template = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Template).decode


def decode_template(stored: bytes) -> Template | None:
    """Returns None if the body was stored without one that this release can read."""
    try:
        return _decode(stored) if stored else None
    except msgspec.DecodeError:
        return None


def parse(text: bytes) -> Template:
    if b"esi:" not in text and b"<!--esi" not in text:
        return ()
    return _Parser(text).run()


class _Parser:
    def __init__(self, text: bytes) -> None:
        self._text = text
        self._steps: list[Step] = []
        self._tags = 0
        self._kept_from = 0
        self._removing = self._in_esi_comment = False

    def run(self) -> Template:
        text, at = self._text, 0
        while token := (_TOKEN_IN_ESI_COMMENT if self._in_esi_comment else _TOKEN).search(text, at):
            start = token.start()
            if text.find(b"<", max(at, text.rfind(b">", at, start)), start) >= 0:
                at = self._after(b">", start)
            elif token[0] in _ENDINGS:
                at = self._after(_ENDINGS[token[0]], token.end())
            elif token[0] in (b"<!--esi", b"-->"):
                at = token.end()
                self._drop(start, at)
                self._in_esi_comment = token[0] != b"-->"
            else:
                at = self._after(b">", start)
                self._read_tag(start, at)
        if self._tags == self._in_esi_comment:  # An ESI comment that never ends is no tag.
            return ()
        return (
            *self._steps,
            Step(self._kept_from, self._kept_from if self._removing else len(text)),
        )

    def _after(self, ending: bytes, start: int) -> int:
        found = self._text.find(ending, start)
        return len(self._text) if found < 0 else found + len(ending)

    def _read_tag(self, start: int, stop: int) -> None:
        tag = _TAG.fullmatch(self._text, start, stop) if stop - start <= _LONGEST_TAG else None
        if tag is None:
            self._drop(start, stop)
        elif tag["name"] == b"include":
            self._drop(start, stop, None if tag["end"] else _include(tag[0]))
        else:
            self._drop(start, stop)
            if not tag["empty"]:
                self._removing = not tag["end"]

    def _drop(self, start: int, stop: int, include: Include | None = None) -> None:
        self._tags += 1
        if self._tags > MOST_TAGS:
            raise EsiError(EsiFault.COUNT, f"it has more than {MOST_TAGS} ESI tags")
        if not self._removing and (include is not None or start > self._kept_from):
            self._steps.append(Step(self._kept_from, start, include))
        self._kept_from = stop


def _include(tag: bytes) -> Include | None:
    pairs = [(name, b"".join(value)) for name, *value in _ATTRIBUTES.findall(tag)]
    values = {name: _ENTITY.sub(lambda each: _ENTITIES[each[0]], value) for name, value in pairs}
    if sum(name == b"src" for name, _ in pairs) != 1:
        return None
    return Include(values[b"src"], values.get(b"alt", b""), values.get(b"onerror") == b"continue")
