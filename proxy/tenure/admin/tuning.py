"""The API's operations for reloads and overrides."""

from datetime import UTC, datetime

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from tenure.admin.documents import Override, Overrides, Reloaded
from tenure.admin.parts import Parts
from tenure.admin.replies import RefusedError, read_body, reply
from tenure.config import fleet_overrides
from tenure.config.fleet_overrides import FleetOverride, Value
from tenure.manager.overrides import Overrider

_LAST_TIME = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


class PublisherChange(BaseModel):
    """Values are written as in the file. null lifts a guarantee that the file gives."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    class_name: str | None = Field(None, alias="class")
    min_share: Value = None
    max_share: Value = None
    target_hit_ratio: Value = None
    budget: Value = None


class ClassChange(BaseModel):
    """Values are written as in the file. null is the key's default."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    utility: str | None = None
    beta: Value = None
    weight: Value = None


_CHANGES: dict[str, type[BaseModel]] = {"publishers": PublisherChange, "classes": ClassChange}


async def answer_reload(parts: Parts, request: web.Request) -> web.Response:
    if not parts.ready():
        raise RefusedError(503, "this node is starting or draining")
    report = await parts.node.reload()
    if report.problem is not None:
        raise RefusedError(400, report.problem)
    return reply(Reloaded(report.changed, report.needs_restart, report.warnings))


async def list_overrides(parts: Parts, request: web.Request) -> web.Response:
    # The change may have gone through another worker a moment ago.
    await parts.overrider.refresh()
    return reply(Overrides(describe_overrides(parts.overrider), parts.overrider.warnings))


async def change_overrides(section: str, parts: Parts, request: web.Request) -> web.Response:
    usage = f"send a JSON object with any of {', '.join(fleet_overrides.KEYS[section])}"
    body = await read_body(request, _CHANGES[section], usage)
    values = body.model_dump(by_alias=True, exclude_unset=True)
    if not values:
        raise RefusedError(400, usage)
    await parts.overrider.change((section, request.match_info["name"]), values, _asker(request))
    return await list_overrides(parts, request)


async def take_back(section: str, parts: Parts, request: web.Request) -> web.Response:
    subject, keys = (section, request.match_info["name"]), request.query.getall("key", [])
    if request.query.keys() - {"key"}:
        raise RefusedError(400, "the only parameter is `key`")

    def chosen(each: FleetOverride) -> bool:
        return each.subject == subject and (each.key in keys or not keys)

    await parts.overrider.refresh()
    if parts.store.available and not any(
        map(chosen, fleet_overrides.in_force(parts.overrider.overrides))
    ):
        raise RefusedError(404, "there is no such override")
    await parts.overrider.take_back(chosen, _asker(request))
    return await list_overrides(parts, request)


async def take_back_all(parts: Parts, request: web.Request) -> web.Response:
    if request.query:
        raise RefusedError(400, "this takes back every override, and has no parameters")
    await parts.overrider.take_back(lambda _: True, _asker(request))
    return await list_overrides(parts, request)


def describe_overrides(overrider: Overrider) -> list[Override]:
    return [_describe(overrider, each) for each in fleet_overrides.in_force(overrider.overrides)]


def _describe(overrider: Overrider, each: FleetOverride) -> Override:
    ignored = overrider.overlay.ignored.get(each.subject)
    time = datetime.fromtimestamp(min(max(each.time, 0), _LAST_TIME), UTC)
    return Override(
        *each.subject,
        key=each.key,
        value=each.value if ignored else fleet_overrides.value_in(overrider.overlay.settings, each),
        configured=fleet_overrides.value_in(overrider.configured, each),
        time=time.isoformat(timespec="seconds"),
        by=each.by,
        ignored=ignored,
    )


def _asker(request: web.Request) -> str:
    return request.remote or "the admin API"
