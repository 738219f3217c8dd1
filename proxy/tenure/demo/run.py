"""Runs the demo: an ordinary worker, with its origin, visitors and display in the same loop."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from rich.console import Console

from tenure.config.loading import load_settings
from tenure.config.publishers import DEFAULT
from tenure.config.settings import Settings
from tenure.demo.display import display
from tenure.demo.figures import Figures, Meter
from tenure.demo.origin import demo_origin
from tenure.demo.traffic import send_traffic
from tenure.server.process.worker import Worker

_PUBLISHERS = ("news", "shop", "blog")
_REFRESH = 1.0


async def run_demo(origin: str | None, flags: Mapping[str, object], stop: asyncio.Event) -> None:
    """Run until `stop` is set. TENURE_* variables are not read: they may name a real Redis."""
    console = Console(highlight=False, markup=False, soft_wrap=True)
    async with contextlib.AsyncExitStack() as stack:
        if origin is None:
            settings = _built_in(await stack.enter_async_context(demo_origin()), flags)
        else:
            settings = _in_front_of(origin, flags)
        worker = await stack.enter_async_context(Worker(settings))
        console.print(f"Proxy    http://{worker.address}/")
        console.print(f"Status   http://{worker.admin_address}/")
        if origin is None:
            console.print(
                "Three publishers get the same traffic. Their classes and guarantees differ.\n"
            )
            hosts = [publisher.hosts[0] for publisher in settings.publishers.values()]
            stack.push_async_callback(
                _end, asyncio.create_task(send_traffic(worker.address, hosts))
            )
        else:
            console.print("Browse the proxy's address to see your origin cached.\n")
        meter = Meter(settings, worker.metrics, time.monotonic())
        await _watch(meter, stack.enter_context(display(settings, console)), stop)


def _built_in(origin: str, flags: Mapping[str, object]) -> Settings:
    origins = {f"TENURE_PUBLISHERS__{name.upper()}__ORIGINS": origin for name in _PUBLISHERS}
    return load_settings(Path(__file__).with_name("publishers.yaml"), flags, variables=origins)


def _in_front_of(origin: str, flags: Mapping[str, object]) -> Settings:
    flags = {**flags, "origin": [origin]}
    (url,) = load_settings(None, flags, variables={}).publishers[DEFAULT].origins
    # A real site would not know itself by the name 127.0.0.1:8080.
    own_host = {"TENURE_PUBLISHERS__DEFAULT__PROXY__HOST": url.authority}
    return load_settings(None, flags, variables=own_host)


async def _watch(meter: Meter, show: Callable[[Figures], None], stop: asyncio.Event) -> None:
    while not stop.is_set():
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), _REFRESH)
        show(meter.read(time.monotonic()))


async def _end(task: asyncio.Task[None]) -> None:
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
