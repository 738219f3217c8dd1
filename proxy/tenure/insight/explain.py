"""Follows a URL through routing, the rules and the store as a request would, changing nothing."""

from collections import deque
from collections.abc import Callable, Mapping

from tenure.cache.copies import Copy
from tenure.cache.prepared import prepare
from tenure.config.control import ClassSettings
from tenure.control.offer_outcomes import Admission
from tenure.control.state import Binding, ControllerState
from tenure.control.tracked import TrackedObject
from tenure.insight import explanation as words
from tenure.insight import reasons
from tenure.insight.explanation import Explanation, span
from tenure.manager.manager import Manager
from tenure.manager.overrides import Overrider
from tenure.purge.urls import as_a_browser_sends, split_url
from tenure.rules.cleaning import cleaned, with_own_capability
from tenure.rules.cookies import parse_cookies
from tenure.rules.directives import request_directives
from tenure.rules.freshness import Source, why_stale_on_arrival
from tenure.rules.key import cache_url
from tenure.rules.messages import Request, index_fields
from tenure.rules.policy import Policy
from tenure.rules.storing import reason_to_bypass
from tenure.rules.variants import choose, selecting_names
from tenure.store.errors import StoreUnavailableError
from tenure.store.ledger.entries import LedgerEntry
from tenure.store.objects import StoredObject, Variants, url_id, variant_id
from tenure.store.purging.purges import Purge, PurgeKind
from tenure.store.store import Store

_REMEMBERED_PURGES = 1024
_UNCERTAIN_PURGES = (PurgeKind.TAG, PurgeKind.TAGS, PurgeKind.PATTERN)
"""A URL alone does not show whether one of these removed it."""
_SOURCES = {
    Source.ORIGIN: "as the origin said",
    Source.CONFIG: "as the config says",
    Source.HEURISTIC: "guessed from Last-Modified",
    Source.NOBODY: "since nobody gave it any",
}


def request_for(url: str, headers: Mapping[str, str]) -> Request:
    """Build the request that a browser would send. Raises `PurgeRefusedError` for a bad URL."""
    host, target = split_url(url)
    scheme = b"https" if url.lower().startswith("https:") else b"http"
    fields = [(name.encode(), value.strip().encode()) for name, value in headers.items()]
    index = {b"host": host} | index_fields(fields)
    target = as_a_browser_sends(target)
    return Request(b"GET", target, fields, index, index[b"host"].lower(), scheme=scheme)


class Explainer:
    def __init__(
        self, store: Store, manager: Manager, overrider: Overrider, now: Callable[[], float]
    ) -> None:
        self._store = store
        self._state = manager.state
        self._overrider = overrider
        self._now = now
        self._purges: deque[tuple[float, Purge]] = deque(maxlen=_REMEMBERED_PURGES)
        store.on_purge(self._note_purge)

    def publisher_of(self, request: Request) -> str | None:
        return self._overrider.configured.router().route(request.host, request.target)

    async def explain(self, request: Request, publisher: str | None) -> Explanation:
        shown = (b"%b://%b%b" % (request.scheme, request.host, request.target)).decode()
        result = Explanation(shown, publisher, account={"URL": shown})
        if publisher is None:
            _say_why_not(result, reasons.NO_PUBLISHER)
            return result
        configured = self._overrider.configured.publishers[publisher]
        if edits := configured.proxy.request_edits():
            request = edits.for_cache(request)
        policy = configured.caching.policies().for_target(request.target)
        directives = request_directives(request.headers, policy.obey_client_no_cache)
        refusal = reason_to_bypass(request, directives, False, policy)
        url = cache_url(request.host, request.target, policy)
        if url != request.host + request.target:
            result.account["Cache key"] = url.decode(errors="replace")
        result.account["Publisher"] = publisher
        self._say_class(result, self._state.class_for(publisher, url))
        as_fetched = with_own_capability(cleaned(request, policy), policy)
        if refusal is None and (removed := _cookie_names(request) - _cookie_names(as_fetched)):
            result.account["Cookies removed"] = b", ".join(sorted(removed)).decode()
        try:
            await self._look(result, as_fetched, policy, publisher, url)
        except StoreUnavailableError:
            _say_why_not(result, reasons.STORE_DOWN)
        if refusal:
            if result.stored:
                result.reason = refusal
                result.account["Stored"] += f", but bypassed: {reasons.REASONS[refusal]}"
            else:
                _say_why_not(result, refusal)
        return result

    async def _look(
        self, result: Explanation, request: Request, policy: Policy, publisher: str, url: bytes
    ) -> None:
        id = url_id(publisher, request.scheme, url)
        found = await self._store.lookup(id)
        names = found.names if isinstance(found, Variants) else ()
        result.variants = len(names) or int(found is not None)
        if best := choose(names, request, policy)[:1]:
            found = await self._store.lookup(variant_id(id, best[0]))
        stored = found if isinstance(found, StoredObject) else None
        if stored is not None and not Copy(stored, prepare(stored, policy)).suits_request(request):
            stored = None
        entry_id = id if stored is None else stored.id
        entry = (await self._state.ledger.read([entry_id]))[0][entry_id]
        if stored is not None:
            result.stored, result.size = True, entry.size or stored.length
            result.account["Stored"] = f"yes, with status {stored.response.status}"
        elif found is not None:
            _say_why_not(result, reasons.OTHER_VARIANT)
        else:
            _say_why_not(result, *await self._last_reason(id, publisher, url))
        if names:
            headers = b", ".join(sorted({each for name in names for each in selecting_names(name)}))
            result.account["Variants"] = f"{len(names)}, told apart by {headers.decode()}"
        self._say_timer(result, entry, publisher)
        if stored is not None:
            self._say_freshness(result, stored, policy)

    async def _last_reason(self, id: bytes, publisher: str, url: bytes) -> tuple[str, float | None]:
        outcome, now = await self._state.last_outcomes.recall(id), self._state.now()
        if outcome is None:
            return reasons.UNKNOWN, None
        if outcome.reason != Admission.STORED:
            return outcome.reason, max(0.0, now - outcome.time)
        for time, purge in self._purges:
            if time >= outcome.time and purge.covers(publisher, url, ()):
                return reasons.PURGED_SINCE, max(0.0, now - time)
        return reasons.REMOVED, None

    def _note_purge(self, purge: Purge | None) -> None:
        if purge is not None and not purge.soft and purge.kind not in _UNCERTAIN_PURGES:
            self._purges.append((self._state.now(), purge))

    def _say_class(self, result: Explanation, name: str) -> None:
        settings = self._overrider.overlay.settings
        defined = settings.classes.get(name, ClassSettings())
        utility = defined.utility or settings.cache.utility
        result.class_name = name
        result.account["Class"] = f"{name} ({utility}, weight {defined.weight:g})"

    def _say_timer(self, result: Explanation, entry: LedgerEntry, publisher: str) -> None:
        controller, account = self._state.controller, result.account
        tracked = self._state.track_as(entry, publisher, entry.size, entry.pricing)
        if tracked.samples:
            result.rate = 1 / tracked.gap
            account["Rate"] = words.describe_rate(result.rate, tracked.samples)
        result.alpha, result.publisher_alpha = controller.alpha, controller.alpha_for(publisher)
        publisher_state = controller.publisher_state(publisher)
        bound = publisher_state is not None and publisher_state.binding is not Binding.NONE
        cause = publisher_state.binding if publisher_state and bound else "target hit ratio"
        account["Price"] = words.describe_price(result.alpha, result.publisher_alpha, cause)
        if result.stored and entry.version:
            self._say_class(result, tracked.class_name)
            self._say_pricing(result, tracked)
            result.timer_left = max(0.0, entry.deadline - self._state.now())
            ending = ", when it can no longer be served" * (
                entry.deadline == entry.pricing.keep_until
            )
            account["Leaves in"] = span(result.timer_left) + ending

    def _say_pricing(self, result: Explanation, tracked: TrackedObject) -> None:
        controller = self._state.controller
        kind = controller.plan.classes[tracked.class_name]
        state = ControllerState.from_bytes(controller.to_bytes()) or ControllerState()
        worth = kind.worth(tracked.size, tracked.origin_seconds)
        price, scale = (result.publisher_alpha or 0) / worth, state.scales.factors.get(kind.unit, 0)
        result.timer = controller.timer(tracked)
        result.account["Worth"] = words.describe_worth(kind, tracked.size, worth)
        result.account["Timer"] = words.describe_timer(
            kind, result.timer, result.rate or 0.0, price, scale
        )

    def _say_freshness(self, result: Explanation, stored: StoredObject, policy: Policy) -> None:
        if stored.suspect:
            result.freshness_left = 0.0
            result.account["Freshness"] = "none until it is revalidated: Redis may have lost purges"
            return
        freshness = prepare(stored, policy).freshness
        left = freshness.fresh_until - self._now()
        result.freshness_left = min(left, 0.0) if stored.soft_purged else left
        state = f"{span(left)} left" if left > 0 else f"stale for {span(-left)}"
        text = f"{state}, {_SOURCES[freshness.source]}"
        if cause := why_stale_on_arrival(stored.response, freshness, stored.response_time):
            result.reason = cause
            result.account["Stored"] += f", but not as a fresh copy: {reasons.REASONS[cause]}"
        result.account["Freshness"] = "stale, by a soft purge" if stored.soft_purged else text


def _cookie_names(request: Request) -> set[bytes]:
    return {name for name, _ in parse_cookies(request.headers.get(b"cookie", b"")) if name}


def _say_why_not(result: Explanation, reason: str, age: float | None = None) -> None:
    result.stored, result.reason, result.reason_age = False, str(reason), age
    when = "" if age is None else f" ({span(age)} ago)"
    result.account["Stored"] = f"no: {reasons.REASONS.get(reason, reason)}{when}"
