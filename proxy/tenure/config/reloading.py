"""Reads the config again, and finds which changes a running proxy can apply."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from tenure.config import contradictions
from tenure.config.errors import ConfigError, Mistake
from tenure.config.loading import load_settings
from tenure.config.overrides import FILE_VARIABLE
from tenure.config.schema import dotted, shape_of
from tenure.config.section import Section
from tenure.config.settings import Settings


@dataclass(frozen=True, slots=True)
class ConfigSource:
    """Keeps the arguments of `serve`, so that flags still override the file after a reload."""

    file: Path | None
    flags: Mapping[str, object]

    def load(self) -> Settings:
        return self.completed(load_settings(self.file, self.flags))

    def completed(self, settings: Settings) -> Settings:
        if settings.admin.state_file is not None:
            return settings
        # Another config, or this one on another store, is another cache with its own overrides.
        file = self.file or os.environ.get(FILE_VARIABLE)
        owner = Path(file).absolute() if file else settings.listen
        identity = repr((str(owner), settings.redis.location, settings.redis.prefix))
        name = f"overrides-{hashlib.sha256(identity.encode()).hexdigest()[:12]}.json"
        admin = settings.admin.model_copy(update={"state_file": _state_folder() / name})
        return settings.model_copy(update={"admin": admin})


def _state_folder() -> Path:
    if folders := os.environ.get("STATE_DIRECTORY"):  # systemd may set it to a list.
        return Path(folders.partition(":")[0])
    usual = os.path.expanduser("~/.local/state")  # noqa: PTH111 (Path's raises with no home)
    return Path(os.environ.get("XDG_STATE_HOME") or usual) / "tenure"


def without_restart(running: Settings, wanted: Settings) -> Settings:
    """Return `wanted` with the running ports, workers and store. Raises `ConfigError`."""
    fixed = {"listen": running.admin.listen, "state_file": running.admin.state_file}
    tls = running.tls
    if tls is not None and wanted.tls is not None:
        tls = wanted.tls.model_copy(update={"listen": tls.listen})
    kept = {key: getattr(running, key) for key in ("listen", "workers", "redis")}
    clients = wanted.clients.model_copy(update={"socket_mode": running.clients.socket_mode})
    result = wanted.model_copy(
        update={
            **kept,
            "tls": tls,
            "clients": clients,
            "admin": wanted.admin.model_copy(update=fixed),
        }
    )
    # The file may have dropped the token, counting on an address that we cannot move to.
    if problems := list(contradictions.in_serving(result)):
        raise ConfigError(
            Mistake("until a restart", None, dotted(each.path), each.text, each.suggestion)
            for each in problems
        )
    return result


def needing_restart(possible: Settings, wanted: Settings) -> list[str]:
    keys = changed_keys(possible, wanted)
    if wanted.redis != possible.redis and "admin.state_file" in keys:
        keys.remove("admin.state_file")  # By default it only follows the store.
    return keys


def changed_keys(old: Settings, new: Settings) -> list[str]:
    """Return only the names of the keys, because a value may be a secret."""
    return list(_differences(old, new, ""))


def _differences(old: object, new: object, path: str) -> Iterator[str]:
    if old == new:
        return
    if isinstance(old, Section) and isinstance(new, Section):
        old, new = _by_key(old), _by_key(new)
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}" if path else key)
    else:
        yield path


def _by_key(section: Section) -> dict[str, object]:
    keys = shape_of(type(section)).keys()
    return dict(zip(keys, (value for _, value in section), strict=True))
