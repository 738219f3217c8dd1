"""Turns what a sender asks for into the purges of the store, publisher by publisher.

A URL goes through the same routing and cache-key rules as a request for it. Where those leave a
doubt, more is purged rather than less.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tenure.config.problems import suggest
from tenure.config.settings import Settings
from tenure.purge import expressions
from tenure.purge.commands import PurgeCommand, PurgeRefusedError
from tenure.purge.urls import host_spellings, split_url, target_spellings
from tenure.rules.key import cache_url
from tenure.rules.routing import Router
from tenure.rules.tags import MOST_TAGS
from tenure.store.purging.patterns import InvalidPatternError, Matcher, Pattern
from tenure.store.purging.purges import EVERY_PUBLISHER, Purge, PurgeKind

# A purge of this many publishers, if they are all there are, scans the store once for all of them.
# That is faster, but it also keeps unrelated fetches in progress from being stored.
_MANY_PUBLISHERS = 16
# This many tags are purged together. That too keeps the publisher's fetches from being stored.
_MANY_TAGS = 16
_LABELS_IN_A_PURGE = 512
# Each prefix is a scan of the store, so beyond this many one scan with the pattern is faster.
_MOST_PREFIXES = 8
_MOST_URLS = 256
_NOT_A_PATH = re.compile(rb"\^?https?\??\\?:.*|\^[A-Za-z0-9][^?*{|][^|]*")


class Planner:
    """Its methods raise `PurgeRefusedError`."""

    def __init__(self, settings: Settings, router: Router) -> None:
        self._router = router
        self._policies = {
            name: publisher.caching.policies() for name, publisher in settings.publishers.items()
        }

    def for_operator(self, kind: PurgeKind, subject: str | Pattern, soft: bool) -> list[Purge]:
        """Plan a purge as the admin API names it."""
        if isinstance(subject, Pattern):
            return self._of_pattern(subject, list(self._policies), soft)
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
                return self._of_targets([b""], [(subject.encode(), False)], soft)
        host, target = split_url(subject)
        return self._of_targets([host], [(target, kind is PurgeKind.URL)], soft)

    def for_application(self, command: PurgeCommand, host: bytes) -> list[Purge]:
        """Plan a purge that came to the clients' port with this Host."""
        kind, soft = command.kind, command.soft
        if kind in (PurgeKind.URL, PurgeKind.PREFIX):
            if not host:
                raise PurgeRefusedError(400, "send a Host header, to say whose path this is")
            return self._of_targets([host], [(command.values[0], kind is PurgeKind.URL)], soft)
        # Magento and others address the proxy itself, and so name no site.
        named = self._router.is_named(host)
        names = self._router.publishers_under(host, b"/") if named else list(self._policies)
        if command.pattern is not None:
            return self._of_pattern(command.pattern, names, soft)
        values = command.values or (b"",)
        return [Purge(kind, name, value, soft) for name in names for value in values]

    def combined(self, purges: Sequence[Purge]) -> Iterator[Purge]:
        """Return fewer purges that remove the same objects."""
        by_tag: dict[tuple[str, bool], list[Purge]] = {}
        for purge in self._across_publishers(purges):
            if purge.kind is PurgeKind.TAG:
                by_tag.setdefault((purge.publisher, purge.soft), []).append(purge)
            else:
                yield purge
        for group in by_tag.values():
            yield from _across_tags(group) if len(group) >= _MANY_TAGS else group

    def _across_publishers(self, purges: Sequence[Purge]) -> Iterator[Purge]:
        alike: dict[tuple[object, ...], dict[str, Purge]] = {}
        for purge in purges:
            key = (purge.kind, purge.value, purge.soft, purge.pattern)
            alike.setdefault(key, {})[purge.publisher] = purge
        for group in alike.values():
            if len(group) >= _MANY_PUBLISHERS and group.keys() == self._policies.keys():
                first = next(iter(group.values()))
                names = tuple(group) if first.kind is PurgeKind.TAG else ()
                yield replace(first, publisher=EVERY_PUBLISHER, names=names)
            else:
                yield from group.values()

    def _of_pattern(self, pattern: Pattern, names: list[str], soft: bool) -> list[Purge]:
        """`names` are the publishers to purge, unless the pattern says which hosts it means."""
        pattern = _without_idle_conditions(pattern)
        hosts = expressions.hosts(pattern.host)
        if (indexed := self._without_matching(pattern, hosts, names, soft)) is not None:
            return indexed
        _check(pattern)
        if hosts is not None:
            names = [name for host in hosts for name in self._router.publishers_under(host, b"/")]
            if not names:
                raise PurgeRefusedError(404, "no publisher serves this host")
        elif pattern.host:
            names = list(self._policies)
        start = expressions.fixed_start(pattern.target)
        return [
            Purge(PurgeKind.PATTERN, name, start, soft, pattern=pattern)
            for name in dict.fromkeys(names)
        ]

    def _without_matching(
        self, pattern: Pattern, hosts: list[bytes] | None, names: list[str], soft: bool
    ) -> list[Purge] | None:
        """Return the purges of other kinds that the pattern amounts to, if there are such."""
        if pattern == Pattern():
            return [Purge(PurgeKind.PUBLISHER, name, soft=soft) for name in names]
        if pattern == Pattern(tags=pattern.tags):
            tags = expressions.whole_tags(pattern.tags)
            if tags is None or len(tags) > MOST_TAGS:
                return None
            return [Purge(PurgeKind.TAG, name, tag, soft) for name in names for tag in tags]
        targets = expressions.targets(pattern.target or b"^/")
        if targets is None or pattern.tags or pattern.content_type or (pattern.host and not hosts):
            return None
        urls = sum(whole for _, whole in targets) * len(hosts or [b""])
        prefixes = len(targets) * len(hosts or [b""]) - urls
        if prefixes > _MOST_PREFIXES or urls > (_MOST_URLS if hosts else 0):
            return None
        purges, wanted = self._of_targets(hosts or [b""], targets, soft), set(names)
        return [purge for purge in purges if hosts or purge.publisher in wanted]

    def _of_targets(
        self, hosts: list[bytes], targets: list[tuple[bytes, bool]], soft: bool
    ) -> list[Purge]:
        """Each target comes with whether it is a whole one, and not a prefix."""
        purges = [
            purge
            for host in hosts
            for each_host in (host_spellings(host) if host else [host])
            for target, whole in targets
            for spelling in target_spellings(target)
            for purge in (self._of_url if whole else self._of_prefix)(each_host, spelling, soft)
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


def _across_tags(purges: list[Purge]) -> Iterator[Purge]:
    size = max(_LABELS_IN_A_PURGE // (len(purges[0].names) or 1), 1)
    for start in range(0, len(purges), size):
        tags = frozenset(each.value for each in purges[start : start + size])
        yield replace(purges[0], kind=PurgeKind.TAGS, value=b"", tags=tags)


def _without_idle_conditions(pattern: Pattern) -> Pattern:
    conditions = (pattern.target, pattern.host, pattern.content_type, pattern.tags)
    return Pattern(*(b"" if expressions.matches_everything(each) else each for each in conditions))


def _check(pattern: Pattern) -> None:
    if _NOT_A_PATH.fullmatch(pattern.target):
        raise PurgeRefusedError(
            400, "a URL's pattern is matched against its path and query; give the host separately"
        )
    try:
        Matcher(pattern)
    except InvalidPatternError as error:
        raise PurgeRefusedError(400, f"RE2 cannot use this regular expression: {error}") from None
