"""Turns a purge request from an operator or a CMS into purges of the store.

A URL goes through the same routing and cache-key rules as a request for it. Where those leave a
doubt, more is purged rather than less.
"""

import asyncio
import json
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from http import HTTPStatus
from urllib.parse import quote_from_bytes

from tenure.cache.exchange import Exchange
from tenure.config.problems import suggest
from tenure.config.settings import Settings
from tenure.metrics.declarations import NO_PUBLISHER, Metrics
from tenure.purge.dialects import PurgeCommand, PurgeRefusedError, check_sender, read_command
from tenure.rules.key import cache_url
from tenure.rules.messages import Response
from tenure.rules.results import Result
from tenure.store.errors import StoreUnavailableError
from tenure.store.purging.purges import EVERY_PUBLISHER, Purge, PurgeKind
from tenure.store.store import Store

_log = logging.getLogger(__name__)

_CONCURRENT_PURGES = 4
# A purge of this many publishers, if they are all there are, scans the store once for all of them.
# That is faster, but it also keeps unrelated fetches in progress from being stored.
_MANY_PUBLISHERS = 16
_URL = re.compile(
    rb"(?:https?://)?(?P<host>(?:[\w.-]+|\[[0-9a-f:.]+\])(?::\d+)?)(?P<target>[/?][^#]*)?(?:#.*)?",
    re.IGNORECASE,
)
_PRINTABLE = bytes(range(0x21, 0x7F))


class Purger:
    """Its coroutines raise `PurgeRefusedError`, with the status to answer."""

    def __init__(self, settings: Settings, store: Store, metrics: Metrics) -> None:
        self._store = store
        self._metrics = metrics
        self._running: set[asyncio.Task[int | None]] = set()
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        self._allowed = settings.purge.allow
        self._router = settings.router()
        self._policies = {
            name: publisher.caching.policies() for name, publisher in settings.publishers.items()
        }

    async def purge(
        self, kind: PurgeKind, subject: str, soft: bool = False, only: str | None = None
    ) -> int:
        """Purge a URL, prefix, tag or publisher as the API names it. Returns a count of objects.

        With `only`, that publisher's objects alone are purged.
        """
        if only is None:
            return await self._execute(kind, self._plan(kind, subject, soft), "the admin API")
        try:
            purges = [each for each in self._plan(kind, subject, soft) if each.publisher == only]
        except PurgeRefusedError as error:
            if error.status != 404:  # A 404 would reveal which other publishers exist.
                raise
            purges = []
        if not purges:
            raise PurgeRefusedError(403, f"this token may purge only what belongs to {only}")
        return await self._execute(kind, purges, f"the token of {only}")

    async def answer(self, exchange: Exchange) -> None:
        """Answer the PURGE method."""
        request = exchange.request
        exchange.publisher = self._router.route(request.host, request.target) or NO_PUBLISHER
        try:
            check_sender(request, self._allowed)
            command = read_command(request)
            count = await self._execute(
                command.kind, self._expand_command(command, request.host), request.client
            )
        except PurgeRefusedError as error:
            exchange.result = Result.ERROR
            await _send(exchange, error.status, {"error": str(error)})
        else:
            exchange.result = Result.BYPASS
            await _send(exchange, 200, {"purged": count})

    def _plan(self, kind: PurgeKind, subject: str, soft: bool) -> list[Purge]:
        if kind is PurgeKind.PUBLISHER:
            if subject not in self._policies:
                advice = suggest(subject, self._policies)
                raise PurgeRefusedError(404, f"there is no publisher {subject[:64]!r}. {advice}")
            return [Purge(kind, subject, soft=soft)]
        if kind is PurgeKind.TAG:
            if re.search(r"[\s,]", subject):
                raise PurgeRefusedError(400, "a tag holds no space or comma; purge one at a time")
            return [Purge(kind, name, subject.encode(), soft) for name in self._policies]
        if kind is PurgeKind.PREFIX:
            subject = subject.removesuffix("*")
            if subject.startswith("/"):
                spellings = _target_spellings(subject.encode())
                return [purge for each in spellings for purge in self._of_prefix(b"", each, soft)]
        host, target = split_url(subject)
        return self._expand_command(PurgeCommand(kind, (target,), soft), host)

    def _expand_command(self, command: PurgeCommand, host: bytes) -> list[Purge]:
        if command.kind in (PurgeKind.TAG, PurgeKind.PUBLISHER):
            # Magento and others address the proxy itself, and so name no site.
            named = self._router.is_named(host)
            names = self._router.publishers_under(host, b"/") if named else list(self._policies)
            values = command.values or (b"",)
            return [
                Purge(command.kind, name, value, command.soft) for name in names for value in values
            ]
        if not host:
            raise PurgeRefusedError(400, "send a Host header, to say whose path this is")
        expand = self._of_url if command.kind is PurgeKind.URL else self._of_prefix
        purges = [
            purge
            for each_host in _host_spellings(host)
            for target in _target_spellings(command.values[0])
            for purge in expand(each_host, target, command.soft)
        ]
        if not purges:
            raise PurgeRefusedError(404, "no publisher serves this host and path")
        return list(dict.fromkeys(purges))

    def _of_url(self, host: bytes, target: bytes, soft: bool) -> Iterator[Purge]:
        if publisher := self._router.route(host, target):
            url = cache_url(host, target, self._policies[publisher].for_target(target))
            yield Purge(PurgeKind.URL, publisher, url, soft)

    def _of_prefix(self, host: bytes, prefix: bytes, soft: bool) -> Iterator[Purge]:
        """An empty host stands for every host."""
        path, has_query, _ = prefix.partition(b"?")
        for publisher in self._router.publishers_under(host, prefix) if host else self._policies:
            policy = self._policies[publisher].for_target(prefix)
            if has_query and (policy.sort_query or policy.ignore_query):
                # The key may have these parameters in another place, or not at all.
                yield Purge(PurgeKind.PREFIX, publisher, host + path + b"?" if host else path, soft)
                if host:
                    yield Purge(PurgeKind.URL, publisher, host + path, soft)
            else:
                yield Purge(PurgeKind.PREFIX, publisher, host + prefix, soft)

    async def _execute(self, kind: PurgeKind, purges: Sequence[Purge], requester: str) -> int:
        # A requester who stops waiting must not leave the purge half done.
        task = asyncio.create_task(self._record(kind, purges, requester))
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        total = await asyncio.shield(task)
        if total is None:
            raise PurgeRefusedError(
                503,
                "the purge could not be recorded, because the store is unavailable. This worker "
                "will repeat it when the store returns; send it again to be sure",
            )
        return total

    async def _record(self, kind: PurgeKind, purges: Sequence[Purge], requester: str) -> int | None:
        purges = list(self._combined(purges))
        # Each is tried even after one fails, because the store retries only those it was given.
        counts: list[int | None] = []
        for start in range(0, len(purges), _CONCURRENT_PURGES):
            counts += await asyncio.gather(
                *map(self._try, purges[start : start + _CONCURRENT_PURGES])
            )
        if None in counts:
            self._metrics.purges.labels(kind, "failed").inc()
            _log.warning("Purge by %s from %s could not be recorded", kind, requester)
            return None
        total = sum(filter(None, counts))
        self._metrics.purges.labels(kind, "recorded").inc()
        _log.info("Purge by %s from %s; objects affected: %d", kind, requester, total)
        return total

    def _combined(self, purges: Sequence[Purge]) -> Iterator[Purge]:
        alike: dict[tuple[PurgeKind, bytes, bool], dict[str, Purge]] = {}
        for purge in purges:
            alike.setdefault((purge.kind, purge.value, purge.soft), {})[purge.publisher] = purge
        for (kind, value, soft), group in alike.items():
            if len(group) >= _MANY_PUBLISHERS and group.keys() == self._policies.keys():
                names = tuple(group) if kind is PurgeKind.TAG else ()
                yield Purge(kind, EVERY_PUBLISHER, value, soft, names)
            else:
                yield from group.values()

    async def _try(self, purge: Purge) -> int | None:
        try:
            count = await self._store.purge(purge)
        except StoreUnavailableError:
            return None
        label = NO_PUBLISHER if purge.publisher == EVERY_PUBLISHER else purge.publisher
        self._metrics.purged_objects.labels(label).inc(count)
        return count


def split_url(url: str) -> tuple[bytes, bytes]:
    match = _URL.fullmatch(url.encode())
    if match is None:
        raise PurgeRefusedError(
            400, "write the URL as clients ask for it, with its host: https://news.example/path"
        )
    target = match["target"] or b"/"
    return match["host"].lower(), target if target.startswith(b"/") else b"/" + target


def _host_spellings(host: bytes) -> list[bytes]:
    """Some clients and load balancers name the default port, which gives another cache key."""
    bare = host.removesuffix(b":80").removesuffix(b":443")
    return [host] if re.search(rb":\d+\Z", bare) else [bare, bare + b":80", bare + b":443"]


def as_a_browser_sends(target: bytes) -> bytes:
    """Return the target with its spaces and its non-ASCII bytes percent-encoded."""
    return quote_from_bytes(target, _PRINTABLE).encode()


def _target_spellings(target: bytes) -> list[bytes]:
    encoded = as_a_browser_sends(target)
    # WordPress writes its escapes in lower case.
    cases = (_escapes_in(bytes.upper, encoded), _escapes_in(bytes.lower, encoded))
    return list(dict.fromkeys([target, encoded, *cases]))


def _escapes_in(case: Callable[[bytes], bytes], target: bytes) -> bytes:
    return re.sub(rb"%\w\w", lambda escape: case(escape[0]), target)


async def _send(exchange: Exchange, status: int, content: dict[str, object]) -> None:
    body = json.dumps(content).encode() + b"\n"
    fields = [(b"Content-Type", b"application/json"), (b"Cache-Control", b"no-store")]
    exchange.start(Response(status, HTTPStatus(status).phrase.encode(), fields), len(body))
    await exchange.write(body)
    exchange.finish()
