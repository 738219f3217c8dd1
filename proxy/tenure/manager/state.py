"""Holds what the manager's parts share, and turns ledger entries into tracked objects."""

from collections.abc import Callable

from tenure.config.control import build_plan
from tenure.config.settings import Settings
from tenure.control.controller import Controller
from tenure.control.observations import Observations, Occupancy
from tenure.control.plan import DEFAULT_CLASS
from tenure.control.tracked import TrackedObject
from tenure.metrics.declarations import NO_PUBLISHER, Metrics
from tenure.store.last_outcomes import LastOutcomes
from tenure.store.ledger.entries import LedgerEntry, PricingInputs
from tenure.store.objects import StoredObject
from tenure.store.store import Store

EXPIRED, OUTLIVED_ITS_USE, EVICTED = "expired", "outlived_its_use", "evicted"


class ManagerState:
    def __init__(self, settings: Settings, store: Store, metrics: Metrics) -> None:
        self._configure(settings, None)
        self.store = store
        self.ledger = store.ledger
        self.now = store.ledger.shards.now
        self.metrics = metrics
        self.last_outcomes = LastOutcomes(store.ledger.shards)
        self.on_departure: Callable[[bytes], None] = lambda _id: None
        """This is called with the id of each object that this worker evicts or finds expired."""
        self._set_aside = Observations()

    def reconfigure(self, settings: Settings) -> None:
        """Replace the controller. The new one continues from the old one's prices."""
        self.set_observations_aside()
        self._configure(settings, self.controller.to_bytes())

    def _configure(self, settings: Settings, state: bytes | None) -> None:
        plan = build_plan(settings.cache, settings.control, settings.classes, settings.publishers)
        self.controller = Controller(plan, state)
        self._classifier = settings.classifier()
        self.classes = self._classifier.own

    def space(self, occupancy: Occupancy) -> int:
        return occupancy.objects if self.controller.plan.in_objects else occupancy.bytes

    def pricing(self, stored: StoredObject, keep_until: float | None) -> PricingInputs:
        """Return the object's pricing inputs, and set its class, which its response may decide."""
        content_type = stored.response.headers.get(b"content-type", b"")
        ruled = self._classifier.by_rule(stored.publisher, stored.url, content_type)
        stored.class_name = ruled or self.classes.get(stored.publisher, DEFAULT_CLASS)
        return PricingInputs(ruled or "", stored.fetch_seconds, keep_until)

    def class_for(self, publisher: str, url: bytes) -> str:
        """Return the class that the URL alone selects, without the rules on content types."""
        return self._classifier.by_rule(publisher, url) or self.classes.get(
            publisher, DEFAULT_CLASS
        )

    def track(self, entry: LedgerEntry) -> TrackedObject:
        return self.track_as(entry, entry.publisher, entry.size, entry.pricing)

    def track_as(
        self, entry: LedgerEntry, publisher: str, size: int, pricing: PricingInputs
    ) -> TrackedObject:
        """Combine an entry's history and deadline with the facts of a possibly newer object."""
        class_name = pricing.class_name
        if class_name not in self.controller.plan.classes:  # A reload may have removed the class.
            class_name = self.classes.get(publisher, DEFAULT_CLASS)
        return TrackedObject(
            entry.id,
            publisher,
            class_name,
            size,
            pricing.fetch_seconds,
            entry.deadline,
            entry.history,
        )

    def label(self, publisher: str) -> str:
        """Return the metric label. A shared Redis can hold publishers that this config lacks."""
        return publisher if publisher in self.classes else NO_PUBLISHER

    def note_timer(self, publisher: str, seconds: float) -> None:
        self.metrics.timers.labels(self.label(publisher)).observe(max(seconds, 0.0))

    def note_expiry(self, entry: LedgerEntry, deadline: float) -> None:
        self.on_departure(entry.id)
        self.metrics.expiries.labels(self.label(entry.publisher)).inc()
        # An object that became unusable before its timer ended says nothing about the price.
        if deadline != entry.pricing.keep_until:
            self.controller.note_expired(entry.publisher)
            self.last_outcomes.note(entry.id, EXPIRED)
        else:
            self.last_outcomes.note(entry.id, OUTLIVED_ITS_USE)

    def note_eviction(self, entry: LedgerEntry) -> None:
        self.on_departure(entry.id)
        self.metrics.evictions.labels(self.label(entry.publisher)).inc()
        self.last_outcomes.note(entry.id, EVICTED)

    def set_observations_aside(self) -> None:
        self._set_aside.merge(self.controller.take_observations())

    def take_observations(self) -> Observations:
        self.set_observations_aside()
        seen, self._set_aside = self._set_aside, Observations()
        return seen


def useful_part(deadline: float, pricing: PricingInputs) -> float:
    """Cut a deadline short, to keep an object only while it can be revalidated or served."""
    return deadline if pricing.keep_until is None else min(deadline, pricing.keep_until)
