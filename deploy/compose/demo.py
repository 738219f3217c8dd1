"""The origin and the visitors of `tenure demo`, each as a service of docker-compose.yml."""

import argparse
import asyncio

from tenure.cli.running import stop_signals
from tenure.config.units import Address
from tenure.demo.origin import demo_origin
from tenure.demo.traffic import send_traffic


async def serve_origin(listen: Address) -> None:
    with stop_signals() as stop:
        async with demo_origin(listen):
            await stop.wait()


async def visit(proxy: Address, hosts: list[str]) -> None:
    with stop_signals() as stop:
        async with asyncio.TaskGroup() as group:
            traffic = group.create_task(send_traffic(proxy, hosts))
            await stop.wait()
            traffic.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("origin").add_argument("listen", type=Address.parse)
    traffic = parts.add_parser("traffic")
    traffic.add_argument("proxy", type=Address.parse)
    traffic.add_argument("hosts", nargs="+")
    given = parser.parse_args()
    asyncio.run(
        serve_origin(given.listen) if given.part == "origin" else visit(given.proxy, given.hosts)
    )


if __name__ == "__main__":
    main()
