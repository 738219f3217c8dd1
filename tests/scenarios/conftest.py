import contextlib
import resource

import pytest

from tests.support.site import DatedOrigin, Site


@pytest.fixture
async def start_site(start_proxy):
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
        return Site(started, origin, stack)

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
