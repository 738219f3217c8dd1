import contextlib
import resource

import pytest

from tests.support.site import DatedOrigin, Site


def pytest_configure(config):
    config.addinivalue_line("markers", "http1_only: it is about HTTP/1.1, or has its own clients")


def pytest_generate_tests(metafunc):
    """Each scenario with a site runs once for each protocol."""
    if "protocol" in metafunc.fixturenames:
        alone = metafunc.definition.get_closest_marker("http1_only")
        metafunc.parametrize("protocol", ["http1"] if alone else ["http1", "http2"])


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
