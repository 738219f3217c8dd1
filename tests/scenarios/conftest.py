import contextlib
import resource

import pytest

from tests.support.site import DatedOrigin, Site

PROTOCOLS = ["http1", "http2"]


def pytest_configure(config):
    for name in PROTOCOLS:
        config.addinivalue_line("markers", f"{name}_only: it needs no run over the other protocol")


def pytest_generate_tests(metafunc):
    """Each scenario with a site runs once for each protocol."""
    if "protocol" in metafunc.fixturenames:
        marked = metafunc.definition.get_closest_marker
        alone = [name for name in PROTOCOLS if marked(f"{name}_only")]
        metafunc.parametrize("protocol", alone or PROTOCOLS)


@pytest.fixture
async def start_site(start_proxy, protocol):
    """`await start_site(caching={...}, ...)`: one publisher, its origin and a proxy.

    With `origin=`, it is one more worker in front of that origin, on the same cache.
    """

    async def start(*, caching=None, proxy=None, origin=None, redis=None, config=None):
        origin = origin or await stack.enter_async_context(DatedOrigin())
        publisher = {"hosts": ["site.example"], "origins": [origin.url]}
        publisher |= {"caching": caching or {}, "proxy": proxy or {}}
        settings = {"publishers": {"site": publisher}, **(config or {})}
        started = await (start_proxy(settings, redis) if redis else start_proxy(settings))
        origin.clock = started.clock
        return Site(started, origin, stack, protocol)

    async with contextlib.AsyncExitStack() as stack:
        yield start


@pytest.fixture
async def site(start_site):
    return await start_site()


@pytest.fixture
def many_files():
    """Room for both ends of a thousand connections."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4096), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
