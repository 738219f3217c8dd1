"""Finds the regular expressions that only list tags, URLs, prefixes or hosts.

Applications write those as regular expressions because Varnish takes nothing else. Such an
expression is multiplied out into its alternatives, so that `^/(a|b)` becomes `^/a` and `^/b`. In
an alternative, control characters stand for the operators. Any answer of None means that the
expression needs a real engine.
"""

import re

_START, _END, _ANY, _SOME, _DOT = b"\1", b"\2", b"\3", b"\4", b"\5"
_OPERATORS = {b"^": _START, b"$": _END, b".*": _ANY, b".+": _SOME, b".": _DOT, rb"\s": b" "}
_PLAIN = rb"[^\\^$.*+?|()\[\]{}\0-\x1f]"
_TOKEN = re.compile(
    rb"(?P<text>%b+(?!\?)|%b)|\\(?P<escaped>[^A-Za-z0-9\0-\x1f])|\(\?:|\.[*+]|\\s|."
    % (_PLAIN, _PLAIN),
    re.DOTALL,
)
_MOST_WORK = 4 * 2**20
_WORK_PER_ALTERNATIVE = 16

_EVERYTHING = re.compile(rb"\x01?(\x03+\x02?)?")
_TAG = re.compile(rb"(?P<start>\x01|\x03?[, ])?(?P<tag>[^\0-\x20,]+)(\x02|[, ]([\x03\x04]\x02?)?)")
_TARGET = re.compile(rb"\x01(?P<text>/[^\0-\x20]*)((?P<exact>\x02)|\x03\x02?)?")
_HOST = re.compile(rb"\x01([^\0-\x04/ ]+)\x02")
_FIXED_START = re.compile(rb"\^(/[A-Za-z0-9/_-]*)(?![?*{])")


def matches_everything(expression: bytes) -> bool:
    return any(map(_EVERYTHING.fullmatch, _alternatives(expression) or ()))


def whole_tags(expression: bytes, *, open_start: bool = False) -> list[bytes] | None:
    """With `open_start`, a tag counts as whole although only its end is anchored."""
    found = _read_all(_TAG, expression)
    if found is None or not (open_start or all(each["start"] for each in found)):
        return None
    return list(dict.fromkeys(each["tag"] for each in found))


def targets(expression: bytes) -> list[tuple[bytes, bool]] | None:
    """Return each target, and whether it is a whole one rather than a prefix."""
    found = _read_all(_TARGET, expression)
    if found is None:
        return None
    return list(dict.fromkeys((each["text"], bool(each["exact"])) for each in found))


def hosts(expression: bytes) -> list[bytes] | None:
    """A bare dot is read as a dot, because FOSHttpCache does not escape those in hosts."""
    found = _read_all(_HOST, expression)
    if found is None:
        return None
    return list(dict.fromkeys(each[1].replace(_DOT, b".").lower() for each in found))


def fixed_start(expression: bytes) -> bytes:
    """Return text with which every matching target begins. It may be empty."""
    found = None if b"|" in expression else _FIXED_START.match(expression)
    return found[1] if found else b""


def escape(text: bytes) -> bytes:
    return re.sub(rb"[\\^$.*+?|()\[\]{}]", rb"\\\g<0>", text)


def _read_all(form: re.Pattern[bytes], expression: bytes) -> list[re.Match[bytes]] | None:
    alternatives = _alternatives(expression) or []
    found = [match for each in alternatives if (match := form.fullmatch(each))]
    return found if found and len(found) == len(alternatives) else None


def _alternatives(expression: bytes) -> list[bytes] | None:
    # Each open group has the alternatives that are complete, and those that are being extended.
    outer: list[tuple[list[bytes], list[bytes]]] = []
    complete: list[bytes] = []
    current, position, work = [b""], 0, 0
    while token := _TOKEN.match(expression, position):
        position = token.end()
        if token[0] in (b"(", b"(?:"):
            outer.append((complete, current))
            complete, current = [], [b""]
            continue
        if token[0] == b"|":
            complete += current
            current = [b""]
            continue
        if token[0] == b")" and outer:
            endings = complete + current
            complete, current = outer.pop()
        elif text := token["text"] or token["escaped"] or _OPERATORS.get(token[0]):
            endings = [text]
        else:
            return None
        if expression.startswith(b"?", position) and token[0] not in (b".*", b".+"):
            endings, position = [*endings, b""], position + 1
        work += len(endings) * _weight(current) + len(current) * _weight(endings)
        if work > _MOST_WORK:
            return None
        current = [start + ending for start in current for ending in endings]
    return None if outer else complete + current


def _weight(alternatives: list[bytes]) -> int:
    return sum(map(len, alternatives)) + _WORK_PER_ALTERNATIVE * len(alternatives) // 2
