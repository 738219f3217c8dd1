"""GET /api/v1/status: what `tenure status` and the status page show."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from aiohttp import web

from tenure.admin.documents import (
    ClassStatus,
    GuaranteeStatus,
    OriginStatus,
    Override,
    PublisherStatus,
    Status,
)
from tenure.admin.guard import only_publisher
from tenure.admin.node import Activity, Rates, ReloadReport
from tenure.admin.parts import Parts
from tenure.admin.replies import reply
from tenure.admin.tuning import describe_overrides
from tenure.config.control import ClassSettings
from tenure.config.fleet_overrides import Subject
from tenure.config.settings import Settings
from tenure.control.observations import Occupancy

_CHARTED = 7
_EMPTY = Occupancy(0, 0)
_IDLE = Rates(0.0, 0.0, 0.0)

Marks = dict[Subject, list[str]]


async def answer_status(parts: Parts, request: web.Request) -> web.Response:
    await parts.overrider.refresh()
    activity, only = await parts.node.activity(), only_publisher(request)
    settings, controller = parts.overrider.overlay.settings, parts.manager.controller
    names = [name for name in settings.publishers if only in (None, name)]
    classes = _class_names(settings, only)
    visible = {*(("publishers", name) for name in names), *(("classes", name) for name in classes)}
    overrides = [
        each
        for each in describe_overrides(parts.overrider)
        if only is None or (each.section, each.name) in visible
    ]
    marks = _marks(overrides)
    publishers = [_publisher(parts, name, activity.workers, marks) for name in names]
    publishers.sort(key=lambda each: (-each.share, each.name))
    rates = _total(each.rates.get(name, _IDLE) for each in activity.workers for name in names)
    in_objects = controller.plan.in_objects
    status = Status(
        only=only,
        alpha=controller.alpha,
        unit="objects" if in_objects else "bytes",
        capacity=controller.plan.capacity,
        target=controller.target,
        occupancy=sum(each.objects if in_objects else each.bytes for each in publishers),
        market_price=controller.market_price,
        rate=rates.requests,
        hit_ratio=_hit_ratio(rates),
        store=parts.store.available,
        workers=len(activity.workers),
        publishers=publishers,
        classes=[_class(settings, name, marks) for name in classes],
        overrides=overrides,
        warnings=[] if only else [*_of_reload(activity.last_reload), *parts.overrider.warnings],
    )
    if request.query.get("history") == "true":
        largest = [each.name for each in publishers[:_CHARTED]]
        status.history = parts.recorder.history(largest, whole=only is None)
    return reply(status)


def _publisher(
    parts: Parts, name: str, workers: Sequence[Activity], marks: Marks
) -> PublisherStatus:
    manager = parts.manager
    held = manager.occupancy.get(name, _EMPTY)
    rates = _total(each.rates.get(name, _IDLE) for each in workers)
    up: Counter[str] = Counter()
    for worker in workers:
        for url, healthy in dict(worker.origins.get(name, ())).items():
            up[url] += healthy
    return PublisherStatus(
        name=name,
        class_name=parts.overrider.overlay.settings.publishers[name].class_name,
        rate=rates.requests,
        hit_ratio=_hit_ratio(rates),
        bytes=held.bytes,
        objects=held.objects,
        share=manager.state.space(held) / manager.controller.plan.target,
        alpha=manager.controller.alpha_for(name),
        guarantees=[
            GuaranteeStatus(each.kind, each.value, each.wanted, each.actual, each.outcome)
            for each in manager.gauges.checks(name)
        ],
        origins=[OriginStatus(url, count) for url, count in up.items()],
        overridden=marks.get(("publishers", name), []),
    )


def _class_names(settings: Settings, only: str | None) -> list[str]:
    used = [
        class_name
        for name, publisher in settings.publishers.items()
        if only in (None, name)
        for class_name in (
            publisher.class_name,
            *(rule.class_name for rule in publisher.class_rules),
        )
    ]
    return list(dict.fromkeys(used if only else [*settings.classes, *used]))


def _class(settings: Settings, name: str, marks: Marks) -> ClassStatus:
    defined = settings.classes.get(name, ClassSettings())
    utility = defined.utility or settings.cache.utility
    return ClassStatus(name, utility, defined.weight, marks.get(("classes", name), []))


def _marks(overrides: Iterable[Override]) -> Marks:
    marks: Marks = {}
    for each in overrides:
        if not each.ignored:
            marks.setdefault((each.section, each.name), []).append(each.key)
    return marks


def _total(rates: Iterable[Rates]) -> Rates:
    return Rates(*map(sum, zip(_IDLE, *rates, strict=True)))


def _hit_ratio(rates: Rates) -> float | None:
    return rates.hits / rates.lookups if rates.lookups else None


def _of_reload(report: ReloadReport | None) -> Iterator[str]:
    if report and report.problem:
        yield f"The last reload was refused: {report.problem}"
    if report and report.needs_restart:
        yield f"These keys have changed, and wait for a restart: {', '.join(report.needs_restart)}"
