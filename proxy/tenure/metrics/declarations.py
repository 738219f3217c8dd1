"""Every metric, declared once. The table in docs/metrics.md is generated from this file.

A label's values come from the config or from an enum, never from a request's own text.
"""

from collections.abc import Collection, Iterable
from itertools import product
from typing import Any

from tenure.control.guarantee_checks import INFEASIBLE, GuaranteeKind
from tenure.control.offer_outcomes import Admission
from tenure.metrics.families import Counter, Family, FleetGauge, Gauge, Histogram
from tenure.rules.faults import ClientFault, OriginFault
from tenure.rules.results import Refusal, Result, WaitEnd

NO_PUBLISHER = ""
"""The label of a request that was refused before it had a publisher."""

LATENCY = (0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
TIMERS = (0.1, 1, 3, 10, 30, 100, 300, 1000, 3600, 3 * 3600, 8 * 3600, 86400, 7 * 86400)
PUBLISHER = ("publisher",)
PURGE_KINDS = ("url", "prefix", "tag", "publisher", "pattern")
STATUS_CLASSES = ("1xx", "2xx", "3xx", "4xx", "5xx")
MANY_PUBLISHERS = 100
"""With more publishers than this, a rare series appears only once it has counted something."""


class Metrics:
    def __init__(self, publishers: Iterable[str] = ()) -> None:
        self.sparse = False
        self._declare_clients()
        self._declare_cache()
        self._declare_control()
        self._declare_guarantees()
        self._declare_tuning()
        self._declare_origins()
        self._declare_store()
        self.start_at_zero(publishers)

    def _declare_clients(self) -> None:
        self.requests = Counter(
            "tenure_requests_total",
            "Requests, by how they were answered.",
            ("publisher", "result"),
            result=list(Result),
        )
        self.response_bytes = Counter(
            "tenure_response_bytes_total",
            "Body bytes sent to clients.",
            ("publisher", "result"),
            result=list(Result),
        )
        self.request_duration = Histogram(
            "tenure_request_duration_seconds",
            "Time from a request's head to the end of its response.",
            PUBLISHER,
            LATENCY,
        )
        self.worker_restarts = Counter(
            "tenure_worker_restarts_total", "Workers that ended and were replaced."
        )
        self.client_connections = Gauge("tenure_client_connections", "Open client connections.")
        self.client_errors = Counter(
            "tenure_client_errors_total",
            "Requests rejected and connections dropped, for a fault or at a limit.",
            ("reason",),
            reason=list(ClientFault),
        )
        self.access_log_lost = Counter(
            "tenure_access_log_lost_lines_total", "Lines that the access log could not write."
        )

    def _declare_cache(self) -> None:
        self.not_cached = Counter(
            "tenure_not_cached_total",
            "Requests that bypassed the cache and responses that could not be stored, by reason.",
            ("publisher", "reason"),
            reason=list(Refusal),
        )
        self.shared_fetch_waits = Counter(
            "tenure_shared_fetch_waits_total",
            "Waits for another request's fetch, by how they ended.",
            ("publisher", "outcome"),
            outcome=list(WaitEnd),
        )
        self.shed_requests = Counter(
            "tenure_shed_requests_total",
            "Requests refused with 503 for a worker's budget, or with 429 for a client address's.",
            ("publisher", "budget"),
            budget=("requests", "bodies", "address"),
        )
        self.esi_failures = Counter(
            "tenure_esi_failures_total",
            "Includes and pages that ESI could not complete, even if `alt` or `onerror` covered.",
            ("publisher", "reason"),
        )
        self.body_memory_bytes = Gauge(
            "tenure_body_memory_bytes", "Memory that bodies on their way to clients hold."
        )
        self.purges = Counter(
            "tenure_purges_total",
            "Purges that were asked for, by whether the store recorded them.",
            ("kind", "outcome"),
            kind=PURGE_KINDS,
            outcome=("recorded", "failed"),
        )
        self.refused_purges = Counter(
            "tenure_refused_purges_total",
            "Purges that were refused, because of their sender, their wording or their subject.",
            ("reason",),
            reason=("forbidden", "invalid", "not_found"),
        )
        self.widened_purges = Counter(
            "tenure_widened_purges_total",
            "Wider purges that took the place of too many made while Redis was unavailable.",
            ("publisher", "kind"),
            kind=("prefix", "publisher"),
        )
        self.purged_objects = Counter(
            "tenure_purged_objects_total", "Objects that purges removed or made stale.", PUBLISHER
        )

    def _declare_control(self) -> None:
        self.alpha = FleetGauge("tenure_alpha", "The price, α, from which every timer follows.")
        self.occupancy_bytes = FleetGauge("tenure_occupancy_bytes", "Bytes stored.", PUBLISHER)
        self.occupancy_objects = FleetGauge(
            "tenure_occupancy_objects", "Objects stored.", PUBLISHER
        )
        self.capacity_bytes = FleetGauge(
            "tenure_capacity_bytes", "The hard limit, or 0 if it is a count of objects."
        )
        self.capacity_objects = FleetGauge(
            "tenure_capacity_objects", "The hard limit, or 0 if it is in bytes."
        )
        self.target_bytes = FleetGauge(
            "tenure_target_bytes", "The occupancy that α aims at, or 0 if it is a count of objects."
        )
        self.target_objects = FleetGauge(
            "tenure_target_objects", "The occupancy that α aims at, or 0 if it is in bytes."
        )
        self.admissions = Counter(
            "tenure_admissions_total",
            "Storable responses, by whether they were stored and if not why.",
            ("publisher", "outcome"),
            outcome=list(Admission),
        )
        self.timers = Histogram("tenure_timer_seconds", "Timers that were set.", PUBLISHER, TIMERS)
        self.expiries = Counter(
            "tenure_expiries_total", "Objects that left because their timer ended.", PUBLISHER
        )
        self.evictions = Counter(
            "tenure_evictions_total", "Objects evicted early at the hard limit.", PUBLISHER
        )

    def _declare_guarantees(self) -> None:
        by_kind, kinds = ("publisher", "kind"), list(GuaranteeKind)
        self.guarantee = FleetGauge(
            "tenure_guarantee_ratio",
            "The share or hit ratio that a guarantee names. For a budget, the share that it buys.",
            by_kind,
            kind=kinds,
        )
        self.guarantee_actual = FleetGauge(
            "tenure_guarantee_actual_ratio",
            "The share or recent hit ratio that the publisher has.",
            by_kind,
            kind=kinds,
        )
        self.guarantee_met = FleetGauge(
            "tenure_guarantee_met",
            "1 if the guarantee is met, or its publisher is too quiet to use it.",
            by_kind,
            kind=kinds,
        )
        self.guarantee_infeasible = FleetGauge(
            "tenure_guarantee_infeasible",
            "1 if the target hit ratio cannot be met, for this reason.",
            ("publisher", "reason"),
            reason=INFEASIBLE,
        )
        self.publisher_alpha = FleetGauge(
            "tenure_publisher_alpha", "The price for a publisher that has a guarantee.", PUBLISHER
        )
        self.budget = FleetGauge("tenure_budget", "What a publisher pays an hour.", PUBLISHER)
        self.market_price = FleetGauge(
            "tenure_market_price",
            "What budgets pay for a byte (or an object, if the capacity is a count) for an hour.",
        )
        self.byte_hours = Counter(
            "tenure_byte_hours_total",
            "Bytes stored, times hours. Only the leader counts, so add up all nodes.",
            PUBLISHER,
        )

    def _declare_tuning(self) -> None:
        self.reloads = Counter(
            "tenure_reloads_total",
            "Reloads of the config.",
            ("outcome",),
            outcome=("applied", "refused"),
        )
        self.overrides = FleetGauge(
            "tenure_overrides",
            "Keys that are overridden through the API, by whether they fit this node's config.",
            ("state",),
            state=("applied", "ignored"),
        )

    def _declare_origins(self) -> None:
        self.origin_requests = Counter(
            "tenure_origin_requests_total",
            "Attempts to send a request to an origin, retries among them.",
            ("publisher", "origin"),
        )
        self.origin_responses = Counter(
            "tenure_origin_responses_total",
            "Final responses from origins, by class of status. Health checks are left out.",
            ("publisher", "status"),
            status=STATUS_CLASSES,
        )
        self.origin_errors = Counter(
            "tenure_origin_errors_total",
            "Attempts that brought no whole response, by reason.",
            ("publisher", "reason"),
            reason=list(OriginFault),
        )
        self.origin_up = Gauge(
            "tenure_origin_up", "Workers that take an origin for healthy.", ("publisher", "origin")
        )
        self.origin_duration = Histogram(
            "tenure_origin_duration_seconds",
            "Time from the start of an origin request to the head of its response.",
            PUBLISHER,
            LATENCY,
        )

    def _declare_store(self) -> None:
        self.redis_duration = Histogram(
            "tenure_redis_duration_seconds", "Time of a round trip to Redis.", (), LATENCY
        )
        self.store_up = Gauge("tenure_store_up", "Workers that can use Redis.")
        self.store_errors = Counter("tenure_store_errors_total", "Round trips that failed.")
        self.store_distrusts = Counter(
            "tenure_store_distrusts_total",
            "Times that purges may have been lost, so that stored objects had to be revalidated.",
            ("cause",),
            cause=("store_changed", "rollback", "worker_lost"),
        )
        self.hot_tier_bytes = Gauge(
            "tenure_hot_tier_bytes", "Memory that workers' copies of the busiest objects hold."
        )
        self.lost_objects = Counter(
            "tenure_lost_objects_total", "Objects that Redis lost, or whose value was corrupt."
        )

    def families(self) -> list[Family[Any]]:
        return [family for family in vars(self).values() if isinstance(family, Family)]

    def guarantee_families(self) -> list[FleetGauge]:
        """Return the families that have series only for the guarantees in force."""
        ratios = [self.guarantee, self.guarantee_actual, self.guarantee_met]
        return [*ratios, self.guarantee_infeasible, self.publisher_alpha, self.budget]

    def omits_zeros(self, family: Family[Any]) -> bool:
        rare = family.kind != "gauge" and family not in (self.requests, self.byte_hours)
        return self.sparse and rare and "publisher" in family.label_names

    def follow(self, publishers: Collection[str]) -> None:
        """Follow a reload. A removed publisher keeps its counters, because they may never fall."""
        self.start_at_zero(publishers)
        for family in (self.occupancy_bytes, self.occupancy_objects):
            for labels in [each for each in family.cells if each[0] not in publishers]:
                del family.cells[labels]

    def start_at_zero(self, publishers: Iterable[str]) -> None:
        """Create every known label set: `rate()` misses the first step of a series born at 1."""
        names = list(publishers)
        self.sparse = len(names) > MANY_PUBLISHERS
        for family in self.families():
            if self.omits_zeros(family) or family in self.guarantee_families():
                continue
            known = {"publisher": names, **family.known}
            for values in product(*(known.get(label, ()) for label in family.label_names)):
                family.labels(*values)
