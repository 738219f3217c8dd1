"""A page with three cached ESI fragments, from Tenure and from Varnish.

python -m benchmarks.esi [--rounds 15] [--seconds 1] [--pages 50]

Both must first give the same bytes for every page. The rest is as in `benchmarks.speed`.
"""

import argparse
import contextlib
import os
import random
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from benchmarks import servers
from benchmarks.servers import HOST, Server, ServerError
from benchmarks.speed import report
from benchmarks.steal import noting_steal
from benchmarks.wrk import CLIENT_CORE, SERVER_CORE, Round, browser_request, drive

_SHELL_TEXT, _FRAGMENT_TEXT = 10_000, 2_000
_DISTINCT_REQUESTS = 20_000
_WARM_UP_SECONDS = 2

_VCL = """vcl 4.1;
backend origin {{ .host = "{host}"; .port = "{port}"; }}
sub vcl_backend_response {{ set beresp.do_esi = true; }}
"""


@contextlib.contextmanager
def origin_of(folder: Path, core: int | None = None) -> Iterator[Server]:
    """Serves the folder's files as HTML that is fresh for an hour."""
    directives = f"root {folder}; default_type text/html; add_header Cache-Control max-age=3600;"
    with servers.nginx(directives, core=core) as origin:
        yield origin


@contextlib.contextmanager
def varnish(origin: Server, core: int | None = None) -> Iterator[Server]:
    program, (port,) = servers.find_program("varnishd"), servers.free_ports(1)
    with servers.scratch_folder() as folder:
        (folder / "esi.vcl").write_text(_VCL.format(host=HOST, port=origin.port))
        command = [program, "-j", "none", "-F", "-T", "none", "-n", str(folder / "state")]
        command += ["-a", f"{HOST}:{port}", "-f", str(folder / "esi.vcl"), "-s", "malloc,256m"]
        with servers.running(command, folder, port, core=core) as started:
            yield started


def tenure(origin: Server, core: int | None = None) -> contextlib.AbstractContextManager[Server]:
    config = f"publishers: {{site: {{origins: ['{origin.url}'], caching: {{esi: true}}}}}}"
    return servers.tenure(config=config, core=core)


def get(server: Server, target: str) -> bytes:
    request = urllib.request.Request(server.url + target, headers={"Host": "site.example"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        return response.read()


def write_pages(folder: Path, count: int) -> list[str]:
    """Each has a fragment of its own, and two that all pages share. Returns their targets."""
    chance = random.Random(0)

    def text(size: int) -> str:
        return f"<p>{chance.randbytes(size // 2).hex()}</p>\n"

    for name in ("menu", "footer", *(f"related-{page}" for page in range(count))):
        (folder / name).write_text(text(_FRAGMENT_TEXT))
    for page in range(count):
        tags = (f'<esi:include src="/{name}"/>' for name in ("menu", f"related-{page}", "footer"))
        body = "".join(text(_SHELL_TEXT // 4) + tag for tag in tags) + text(_SHELL_TEXT // 4)
        (folder / f"page-{page}").write_text(f"<html>{body}</html>")
    return [f"/page-{page}" for page in range(count)]


def measure(pages: int, rounds: int, seconds: int) -> dict[str, list[Round]]:
    size, chance = _SHELL_TEXT + 3 * _FRAGMENT_TEXT, random.Random(0)
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(servers.scratch_folder())
        targets = write_pages(folder, pages)
        heads = [browser_request(chance.choice(targets), chance) for _ in range(_DISTINCT_REQUESTS)]
        origin = stack.enter_context(origin_of(folder, CLIENT_CORE))
        proxies = {
            start.__name__: stack.enter_context(start(origin, SERVER_CORE))
            for start in (tenure, varnish)
        }
        for proxy in proxies.values():
            drive(proxy, heads, _WARM_UP_SECONDS, size)
        for target in targets:
            if get(proxies["tenure"], target) != get(proxies["varnish"], target):
                raise ServerError(f"Tenure and Varnish give different bytes for {target}")
        results: dict[str, list[Round]] = {name: [] for name in proxies}
        for _ in range(rounds):
            for name, proxy in proxies.items():
                results[name].append(drive(proxy, heads, seconds, size))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=int, default=1, help="of each round")
    parser.add_argument("--pages", type=int, default=50)
    arguments = parser.parse_args()
    if SERVER_CORE == CLIENT_CORE:
        parser.error("this needs two cores")
    os.sched_setaffinity(0, {CLIENT_CORE})
    with noting_steal():
        results = measure(arguments.pages, arguments.rounds, arguments.seconds)
        report("A 16 KB page with three cached fragments", results)


if __name__ == "__main__":
    main()
