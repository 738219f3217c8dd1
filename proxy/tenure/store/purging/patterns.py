"""Matches stored objects against the regular expressions of a purge.

RE2 takes time in proportion to the size of its program times the length of the text. A search for
which that product is small runs on the event loop, and any other in a thread.
"""

import asyncio
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any
from urllib.parse import unquote_to_bytes

import re2

from tenure.rules.messages import Response
from tenure.rules.tags import split_tags, tag_lists
from tenure.store import record
from tenure.store.ledger.shards import Shards

_log = logging.getLogger(__name__)

LONGEST_EXPRESSION = 8 * 2**10
MATCHING_SECONDS = 30.0
"""After this much matching, a purge takes the objects that are left without matching them."""

_LARGEST_PROGRAM = 16_384
_PROGRAM_MEMORY = 2**20
_MOST_STEPS_ON_LOOP = 250_000
_TURN_SECONDS = 0.002
_HEAD_BYTES_IN_A_STEP = 2**20
_DEFAULT_PORT = re.compile(rb":(80|443)\Z")

Candidate = tuple[bytes, bytes, int]
"""An object's id, its URL, and the offset in its record at which the head ends."""


class InvalidPatternError(Exception):
    pass


@dataclass(frozen=True, slots=True)
class Pattern:
    """An object matches if each of these expressions is found in it. An empty one always is."""

    target: bytes = b""
    host: bytes = b""
    content_type: bytes = b""
    tags: bytes = b""
    """This is looked for in each tag, and in each field that lists tags."""

    @property
    def size(self) -> int:
        return len(self.target) + len(self.host) + len(self.content_type) + len(self.tags)


class Matcher:
    """Matches for one run of one purge. Making one raises `InvalidPatternError`."""

    def __init__(self, pattern: Pattern) -> None:
        self._target = _compile(pattern.target)
        self._host = _compile(pattern.host, b"(?i)")
        self._content_type = _compile(pattern.content_type)
        self._tags = _compile(pattern.tags, b"(?m)")
        self._seconds = 0.0
        self._next_turn = _TURN_SECONDS

    async def select(self, shards: Shards, candidates: Sequence[Candidate]) -> list[bytes]:
        """Return the ids of the candidates that match."""
        left = [each for each in candidates if await self._matches_url(each[1])]
        if self._content_type is None and self._tags is None:
            return [id for id, _, _ in left]
        chosen = []
        while left:
            batch = _take_batch(left)
            starts = await shards.redis.probe(
                [("GETRANGE", shards.keys.object(id), 0, end - 1) for id, _, end in batch]
            )
            for (id, _, _), start in zip(batch, starts, strict=True):
                # A record that has been replaced since the scan may be cut in the wrong place.
                response = record.decode_response(start)
                if response is None or await self._matches_response(response):
                    chosen.append(id)
        return chosen

    async def _matches_url(self, url: bytes) -> bool:
        host, slash, rest = url.partition(b"/")
        if self._host and not await self._finds(self._host, host, without_default_port(host)):
            return False
        target = slash + rest
        return not self._target or await self._finds(self._target, target, unquote_to_bytes(target))

    async def _matches_response(self, response: Response) -> bool:
        content_type = response.headers.get(b"content-type", b"")
        if self._content_type and not await self._finds(self._content_type, content_type):
            return False
        if not self._tags:
            return True
        lists = tag_lists(response)
        lines = b"\n".join(lists + split_tags(b" ".join(lists)))
        return bool(lines) and await self._finds(self._tags, lines)

    async def _finds(self, expression: Any, *spellings: bytes) -> bool:
        for text in dict.fromkeys(spellings):
            if self._seconds >= MATCHING_SECONDS or await self._search(expression, text):
                return True
        return False

    async def _search(self, expression: Any, text: bytes) -> bool:
        began = monotonic()
        if expression.programsize * len(text) <= _MOST_STEPS_ON_LOOP:
            found = expression.search(text)
        else:
            found = await asyncio.to_thread(expression.search, text)
        self._seconds += monotonic() - began
        if self._seconds >= MATCHING_SECONDS:
            _log.warning("A purge's pattern takes too long, so the objects left are all purged")
        if self._seconds >= self._next_turn:
            self._next_turn = self._seconds + _TURN_SECONDS
            await asyncio.sleep(0)
        return found is not None


def without_default_port(host: bytes) -> bytes:
    return _DEFAULT_PORT.sub(b"", host)


def _take_batch(candidates: list[Candidate]) -> list[Candidate]:
    batch, size = [], 0
    while candidates and size < _HEAD_BYTES_IN_A_STEP:
        batch.append(candidates.pop())
        size += batch[-1][2]
    return batch


def _compile(expression: bytes, flags: bytes = b"") -> Any:
    if not expression:
        return None
    if len(expression) > LONGEST_EXPRESSION:
        raise InvalidPatternError(f"it is longer than {LONGEST_EXPRESSION:,} bytes")
    options = re2.Options()
    # In UTF-8 mode, even `.*` would stop at a byte that is not valid there.
    options.encoding = re2.Options.Encoding.LATIN1
    options.max_mem = _PROGRAM_MEMORY
    options.never_capture = options.never_nl = True
    options.log_errors = False
    try:
        compiled = re2.compile(flags + expression, options)
    except re2.error as error:
        reason = error.args[0].replace(flags, b"", 1)
        raise InvalidPatternError(reason[:200].decode(errors="replace")) from None
    except UnicodeDecodeError:  # The binding could not read RE2's message, which quotes it.
        raise InvalidPatternError("it is not valid") from None
    if compiled.programsize > _LARGEST_PROGRAM:
        raise InvalidPatternError(f"it compiles to over {_LARGEST_PROGRAM:,} instructions")
    return compiled
