from pathlib import Path

import pytest

from tenure.config.errors import ConfigError
from tenure.config.reloading import ConfigSource, changed_keys, needing_restart, without_restart
from tenure.config.settings import Settings

SITE = {"publishers": {"site": {"origins": ["http://127.0.0.1:9"]}}}


def settings(**config):
    return Settings.model_validate(SITE | config)


def test_a_port_that_stays_public_cannot_lose_its_token():
    running = settings(admin={"listen": "0.0.0.0:8081", "token": "hunter2"})
    with pytest.raises(ConfigError, match=r"until a restart.*needs a token"):
        without_restart(running, settings())


def test_another_store_needs_a_restart_and_another_token_does_not():
    running = settings(admin={"token": "a"})
    wanted = settings(admin={"token": "b"}, redis={"url": "redis://:secret@127.0.0.1:9"})
    possible = without_restart(running, wanted)
    assert changed_keys(running, possible) == ["admin.token"]
    assert needing_restart(possible, wanted) == ["redis.url"]


def test_each_config_and_store_has_its_own_state_file(monkeypatch):
    def state_file(file, **config):
        return ConfigSource(Path(file), {}).completed(settings(**config)).admin.state_file

    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/tenure:/var/lib/other")
    usual = state_file("a.yaml")
    assert usual.parent == Path("/var/lib/tenure")
    assert usual == state_file("a.yaml", listen="127.0.0.1:1")
    assert usual not in (state_file("b.yaml"), state_file("a.yaml", redis={"prefix": "other"}))
    assert state_file("a.yaml", admin={"state_file": "/mine"}) == Path("/mine")
