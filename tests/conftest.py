import uvloop
from hypothesis import HealthCheck, settings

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


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}
