"""Parses a response's head into its status, fields and framing. It does no I/O.

llhttp is not used, because it can only refuse a malformed head or pass it on unchanged. Here, a
mistake that has only one possible meaning is repaired, and clients see only the repaired form. A
mistake that leaves the framing or the caching of a response in doubt is refused.
"""

import re

from tenure.rules.forwarding import members
from tenure.rules.messages import Fields
from tenure.rules.syntax import TOKEN, is_token

MAX_FIELDS = 8192

_TEXT = bytes((*b"\t", *range(0x20, 0x7F), *range(0x80, 0x100)))
_STATUS_LINE = re.compile(rb"HTTP/(1\.[01]) ([1-9]\d\d) ([^\r]*+)\r\n")
_FIELD_LINE = re.compile(rb"\r\n(%b):[ \t]*+([^\r]*+)(?<![ \t])" % TOKEN)

# IIS writes a substatus, as in 404.3.
_SLOPPY_STATUS_LINE = re.compile(
    rb"HTTP/(\d)(?:\.(\d))?[ \t]+([1-9]\d\d)(?!\d)(?:\.\d+)?[ \t]*(.*)", re.IGNORECASE
)
_ONE_WORD = re.compile(rb"[!-~\x80-\xff]+")
_CONTROL = re.compile(rb"[\x01-\x08\x0b-\x1f\x7f]")
_FRAMING = frozenset((b"content-length", b"transfer-encoding"))
# A line that may have been meant as one of these is never dropped, changed or taken for a fold.
_DECISIVE = re.compile(
    rb"[^a-z]*+(?:content.?(?:length|range|encoding|type)|transfer.?encoding|connection|"
    rb"(?:cdn.?)?cache.?control|surrogate.?control|pragma|expires|age|date|vary|etag|"
    rb"last.?modified|set.?cookie|www.?authenticate)(?![a-z-])(?P<colon>[ \t]*:)?",
    re.IGNORECASE,
)
# We never offer these in TE. Transfer-Encoding is not forwarded, so a client could not decode them.
_COMPRESSIONS = frozenset(b"gzip x-gzip deflate compress x-compress br zstd".split())
_LENGTH = re.compile(rb"[ \t]*0*(\d{1,19})[ \t]*")


class InvalidResponseError(Exception):
    pass


ResponseHead = tuple[bytes, int, bytes, Fields]
"""The version, status, reason and fields."""


def read_usual_head(head: bytes) -> ResponseHead | None:
    """Return None if the head needs repair. `head` ends with its last field's CR LF."""
    line = _STATUS_LINE.match(head)
    if line is None:
        return None
    fields = _FIELD_LINE.findall(head)
    # Its only control characters must be the ends of the lines that were found.
    if len(head.translate(None, _TEXT)) != 2 * len(fields) + 2 or len(fields) > MAX_FIELDS:
        return None
    return line[1], int(line[2]), line[3], fields


def read_any_head(head: bytes) -> ResponseHead:
    """`head` ends with its last field's LF. Raises `InvalidResponseError`."""
    if usual := head.endswith(b"\r\n") and read_usual_head(head):
        return usual
    if head.count(b"\n") - 1 > MAX_FIELDS:
        raise InvalidResponseError(f"it has over {MAX_FIELDS} fields")
    return _repair(head)


def read_framing(fields: Fields, headers: dict[bytes, bytes]) -> tuple[int | None, bool]:
    """Return the stated length, and whether the body is chunked (RFC 9112 section 6.3)."""
    length, codings = headers.get(b"content-length"), headers.get(b"transfer-encoding")
    if codings is not None:
        if length is not None:
            raise InvalidResponseError("it has both Content-Length and Transfer-Encoding")
        return None, codings == b"chunked" or _is_chunked(fields)
    if length is None:
        return None, False
    if length.isdigit() and len(length) < 20:
        return int(length), False
    matches = map(_LENGTH.fullmatch, length.split(b","))
    lengths = {match and int(match[1]) for match in matches}
    if len(lengths) > 1 or None in lengths:  # RFC 9110 section 8.6 allows equal ones.
        raise InvalidResponseError("its Content-Length is not one number")
    return lengths.pop(), False


def _is_chunked(fields: Fields) -> bool:
    # A gateway that copies this field and adds its own repeats the line, but chunks only once.
    lines = {value.lower(): None for name, value in fields if name.lower() == b"transfer-encoding"}
    codings = members(b",".join(lines))
    chunked = codings[-1:] == [b"chunked"]
    for coding in codings[:-1] if chunked else codings:
        if b"chunked" in coding or coding in _COMPRESSIONS or not is_token(coding):
            raise InvalidResponseError("it has a transfer coding that was not offered")
    return chunked


def _repair(head: bytes) -> ResponseHead:
    lines = [line.rstrip(b"\r") for line in head.split(b"\n")[:-1]]
    # Some programs take these for the end of a line or of a value, and others do not.
    if b"\0" in head or any(b"\r" in line for line in lines):
        raise InvalidResponseError("its head has a NUL or a bare CR")
    start = _SLOPPY_STATUS_LINE.fullmatch(lines[0])
    if start is None:
        raise InvalidResponseError("its status line is not that of HTTP/1")
    major, minor, status, reason = start.groups(b"0")
    version = b"1.1" if (major, minor) > (b"1", b"0") else b"1.0"
    fields = [field for line in _unfold(lines[1:]) if (field := _repair_field(line, status))]
    return version, int(status), _CONTROL.sub(b" ", reason), fields


def _unfold(lines: list[bytes]) -> list[bytes]:
    """Replace each fold with a space (RFC 9112 section 5.2)."""
    folded: list[list[bytes]] = []
    for line in lines:
        text = line.strip(b" \t")
        if not text:
            raise InvalidResponseError("a line of white space may or may not end its head")
        if line[0] not in b" \t":
            folded.append([text])
            continue
        decisive = _DECISIVE.match(text)
        if not folded or (decisive and decisive["colon"]):
            raise InvalidResponseError("an indented line may or may not be a field")
        if folded[-1][0].partition(b":")[0].lower() in _FRAMING:
            raise InvalidResponseError("a field that frames its body is folded")
        folded[-1].append(text)
    return [b" ".join(parts) for parts in folded]


def _repair_field(line: bytes, status: bytes) -> tuple[bytes, bytes] | None:
    """Return None for a line that no client would act on."""
    written, colon, value = line.partition(b":")
    name = written.rstrip(b" \t")  # RFC 9112 section 5.1
    if colon and is_token(name):
        value, controls = _CONTROL.subn(b" ", value)
        if (controls and _DECISIVE.match(name)) or (name != written and name.lower() in _FRAMING):
            raise InvalidResponseError(f"its {name.decode()} field is malformed")
        return name, value.strip(b" \t")
    # Some CGI scripts print the status line a second time.
    again = _SLOPPY_STATUS_LINE.fullmatch(line)
    if (again and again[3] == status) or (_ONE_WORD.fullmatch(name) and not _DECISIVE.match(line)):
        return None
    raise InvalidResponseError("a line of its head is not a field")
