"""Finds a token that identifies one Redis process and its history as a primary.

INFO gives it: `run_id` is new at each start, and `master_replid2` at each promotion. An ACL may
forbid INFO. The token is then kept in the script cache, which is neither saved nor replicated: it
is the set of marker scripts that the server has. The first client to come loads a random set.
A promotion leaves no trace there, so clients load one more marker for each change of role that they
see.
"""

import asyncio
import hashlib
import logging
import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from tenure.store.errors import ReplyError
from tenure.store.scripts import Command

_log = logging.getLogger(__name__)

Ask = Callable[[Sequence[Command]], Awaitable[list[Any]]]

# Every release must use the same markers, or its workers would disagree with the others.
_CLAIMED, _READY = "return 'tenure claimed'", "return 'tenure ready'"
_BITS = [f"return 'tenure bit {number}'" for number in range(40)]
_ROLE_CHANGES = [f"return 'tenure role {number}'" for number in range(24)]
_CLAIM_POLLS, _CLAIM_POLL_INTERVAL = 100, 0.01
_FORBIDDEN = ("NOPERM", "ERR")


def _exists(*sources: str) -> Command:
    digests = (hashlib.sha1(source.encode(), usedforsecurity=False) for source in sources)
    return ("SCRIPT", "EXISTS", *(digest.hexdigest() for digest in digests))


_READ_INFO: list[Command] = [("INFO", "server"), ("INFO", "replication")]
_READ_MARKERS = [_exists(_READY, *_BITS, *_ROLE_CHANGES)]


class Identity:
    """The server's identity as the first connection found it. Later ones must find the same."""

    def __init__(self, identity_commands: list[Command], replies: list[Any]) -> None:
        self.identity_commands = identity_commands
        self.token = self._token(replies)
        pid = _fields(replies).get(b"process_id", b"")
        self.pid = int(pid) if pid.isdigit() else None

    def matches(self, replies: list[Any]) -> bool:
        """`replies` are the answers to `identity_commands`."""
        for reply in replies:
            if isinstance(reply, ReplyError):
                raise reply
        return self._token(replies) == self.token

    def _token(self, replies: list[Any]) -> bytes:
        if self.identity_commands is _READ_INFO:
            fields = _fields(replies)
            facts = fields.get(b"run_id", b"") + fields.get(b"master_replid2", b"")
        else:
            facts = bytes(replies[0]) if replies else b""
        return hashlib.blake2b(facts, digest_size=8).hexdigest().encode()


async def find_identity(ask: Ask, primary: bool) -> Identity:
    replies = await ask(_READ_INFO)
    if _allowed(replies) and b"run_id" in _fields(replies):
        return Identity(_READ_INFO, replies)
    if _allowed(replies := await ask(_READ_MARKERS)):
        (found,) = replies
        if not found[0]:
            await _load_random_markers(ask)
        # An odd number of these markers means that the server was last seen as a replica.
        changes = sum(found[-len(_ROLE_CHANGES) :])
        if changes % 2 == primary and changes < len(_ROLE_CHANGES):
            await ask([("SCRIPT", "LOAD", _ROLE_CHANGES[changes])])
        if _allowed(replies := await ask(_READ_MARKERS)) and replies[0][0]:
            return Identity(_READ_MARKERS, replies)
    _log.warning(
        "Redis allows neither INFO nor SCRIPT EXISTS and SCRIPT LOAD, so Tenure cannot tell when "
        "it has restarted or failed over. Allow one of them, or a purge may be lost."
    )
    return Identity([], [])


async def _load_random_markers(ask: Ask) -> None:
    # Redis runs two small commands that arrive together with nothing between them. So only one
    # client finds the first marker missing. The others wait, and go on only if that one has died.
    replies = await ask([_exists(_CLAIMED), ("SCRIPT", "LOAD", _CLAIMED)])
    if not _allowed(replies):
        return
    for _ in range(_CLAIM_POLLS if replies[0] == [1] else 0):
        if await ask([_exists(_READY)]) == [[1]]:
            return
        await asyncio.sleep(_CLAIM_POLL_INTERVAL)
    chosen = [source for source in _BITS if secrets.randbits(1)]
    await ask([("SCRIPT", "LOAD", source) for source in (*chosen, _READY)])


def _allowed(replies: list[Any]) -> bool:
    """Whether no command was forbidden.

    A temporary refusal, such as BUSY, is raised, because it must not change the kind of token.
    """
    for reply in replies:
        if isinstance(reply, ReplyError):
            if reply.code not in _FORBIDDEN:
                raise reply
            return False
    return True


def _fields(replies: list[Any]) -> dict[bytes, bytes]:
    lines = (line for reply in replies if isinstance(reply, bytes) for line in reply.splitlines())
    return dict(line.partition(b":")[::2] for line in lines)
