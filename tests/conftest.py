import pytest
import uvloop
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

pytest_plugins = [
    "tests.support.redis",
    "tests.support.proxy",
    "tests.support.tuning",
    "tests.support.purging",
    "tests.support.command",
]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis would parse every loaded module for constants to draw. That is slow, and makes the
# examples depend on which tests ran before. It has no setting for this.
providers.is_local_module_file = lambda path: False


@pytest.fixture(autouse=True, scope="session")
def state_outside_the_home_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no core is idle while the last of them ends."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/system/test_seeds.py"))


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}
