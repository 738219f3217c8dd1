"""Every operation of the API, declared once for the router, the guard and the description."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

from aiohttp import web
from pydantic import BaseModel

from tenure.admin import documents, probes, tuning
from tenure.admin.explain import ExplainBody, answer_explain
from tenure.admin.guard import Access
from tenure.admin.parts import Parts
from tenure.admin.purge import PurgeBody, answer_purge
from tenure.admin.status import answer_status
from tenure.insight.explanation import Explanation

_OVERRIDES = "/api/v1/overrides"
_STORE_DOWN = {503: "The store is unavailable. Send it again."}
_CONFLICT = {409: "Another override would no longer fit."}


@dataclass(frozen=True, slots=True)
class Operation:
    method: str
    path: str
    name: str
    summary: str
    answer: Callable[[Parts, web.Request], Awaitable[web.Response]]
    result: type | None
    """The type of the response's body. It is None for plain text."""
    access: Access = Access.ADMIN
    body: type[BaseModel] | None = None
    query: Mapping[str, str] = field(default_factory=dict)
    errors: Mapping[int, str] = field(default_factory=dict)
    """The error statuses, besides those for a refused caller and an unreadable body."""


def _of_overrides(section: str, noun: str, body: type[BaseModel]) -> Iterator[Operation]:
    path = f"{_OVERRIDES}/{section}/{{name}}"
    yield Operation(
        "PATCH",
        path,
        f"override_{noun}",
        f"Override keys of a {noun} for the whole fleet",
        partial(tuning.change_overrides, section),
        documents.Overrides,
        body=body,
        errors=_CONFLICT | _STORE_DOWN,
    )
    yield Operation(
        "DELETE",
        path,
        f"take_back_{noun}",
        f"Take back a {noun}'s overrides",
        partial(tuning.take_back, section),
        documents.Overrides,
        query={"key": "Take back only this key."},
        errors={400: "Unknown parameter.", 404: "No such override."} | _CONFLICT | _STORE_DOWN,
    )


OPERATIONS = (
    Operation(
        "GET",
        "/healthz",
        "health",
        "Whether the process answers",
        probes.answer_health,
        documents.Health,
        Access.PROBE,
    ),
    Operation(
        "GET",
        "/readyz",
        "readiness",
        "Whether the node takes clients",
        probes.answer_readiness,
        documents.Readiness,
        Access.PROBE,
        errors={503: "It is starting or draining."},
    ),
    Operation(
        "GET",
        "/metrics",
        "metrics",
        "Metrics, in Prometheus's text format",
        probes.answer_metrics,
        None,
        Access.PUBLISHER,
    ),
    Operation(
        "GET",
        "/api/v1/status",
        "status",
        "The price, occupancy, guarantees and origins",
        answer_status,
        documents.Status,
        Access.PUBLISHER,
        query={"history": "`true` adds the last ten minutes."},
    ),
    Operation(
        "POST",
        "/api/v1/explain",
        "explain",
        "Whether a URL is stored, for how long and why",
        answer_explain,
        Explanation,
        Access.PUBLISHER,
        ExplainBody,
    ),
    Operation(
        "POST",
        "/api/v1/purge",
        "purge",
        "Purge a URL, a prefix, a tag, a publisher or what matches a pattern",
        answer_purge,
        documents.Purged,
        Access.PUBLISHER,
        PurgeBody,
        errors={404: "No publisher has that name, or serves that URL."} | _STORE_DOWN,
    ),
    Operation(
        "POST",
        "/api/v1/reload",
        "reload",
        "Read this node's config again",
        tuning.answer_reload,
        documents.Reloaded,
        errors={400: "The config is bad, and nothing has changed.", 503: "The node is draining."},
    ),
    Operation(
        "GET",
        _OVERRIDES,
        "overrides",
        "The fleet's overrides",
        tuning.list_overrides,
        documents.Overrides,
    ),
    Operation(
        "DELETE",
        _OVERRIDES,
        "take_back_all",
        "Take back every override",
        tuning.take_back_all,
        documents.Overrides,
        errors={400: "Unknown parameter."} | _CONFLICT | _STORE_DOWN,
    ),
    *_of_overrides("publishers", "publisher", tuning.PublisherChange),
    *_of_overrides("classes", "class", tuning.ClassChange),
)
