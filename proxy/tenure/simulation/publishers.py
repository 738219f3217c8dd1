"""Gives a trace's lines to the config's publishers, with the proxy's own routing and key rules."""

from tenure.config.publishers import DEFAULT
from tenure.config.settings import Settings
from tenure.control.plan import DEFAULT_CLASS
from tenure.rules.key import key_target
from tenure.rules.routing import ANY_HOST, Route, Router
from tenure.rules.storing import has_bypass_query
from tenure.simulation.traces.catalogue import Identify, fold, identify_as_logged
from tenure.simulation.traces.problems import Reason, SkippedLineError


def identifier(settings: Settings) -> Identify:
    return _Configured(settings).identify if settings.publishers else identify_as_logged


def class_name(settings: Settings, publisher: str) -> str:
    configured = settings.publishers.get(publisher)
    return configured.class_name if configured else DEFAULT_CLASS


class _Configured:
    def __init__(self, settings: Settings) -> None:
        publishers = settings.publishers
        routes = [route for name, each in publishers.items() for route in each.routes(name)]
        self._names = {fold(name): name for name in publishers} | {n: n for n in publishers}
        self._policies = {name: each.caching.policies() for name, each in publishers.items()}
        self._by_host = settings.router()
        self._by_named_host = Router(route for route in routes if route.host != ANY_HOST)
        self._by_path = _path_router(routes)

    def identify(self, publisher: str, host: str, target: str) -> tuple[str, str]:
        raw = _encoded(target)
        name = self._publisher(publisher, host, raw)
        if name is None:
            raise SkippedLineError(Reason.NO_PUBLISHER)
        if name not in self._policies:
            return name, target
        policy = self._policies[name].for_target(raw)
        if policy.bypass or has_bypass_query(raw, policy):
            raise SkippedLineError(Reason.BYPASSED)
        return name, key_target(raw, policy).decode(errors="surrogateescape")

    def _publisher(self, logged: str, host: str, target: bytes) -> str | None:
        if not logged:
            return (self._by_host if host else self._by_path).route(_encoded(host), target)
        # The log may come from an older config, so a host that this one names counts first.
        site = _encoded(host)
        return (
            self._by_named_host.route(site, target)
            or self._names.get(logged)
            or self._names.get(fold(logged))
            or (self._by_host.route(site, target) if host else None)
            or self._by_named_host.route(_encoded(logged), target)
            or logged
        )


def _path_router(routes: list[Route]) -> Router:
    """Build a router for logs without hosts. A path that several publishers have goes to none."""
    owners: dict[bytes, str] = {}
    for route in routes:
        if owners.setdefault(route.prefix, route.publisher) != route.publisher:
            owners[route.prefix] = DEFAULT
    return Router(Route(ANY_HOST, prefix, owner) for prefix, owner in owners.items())


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
