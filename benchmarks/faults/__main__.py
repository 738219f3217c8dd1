"""Applies each fault under load, checks every body, and fails if a promise was broken.

python -m benchmarks.faults [NAME ...]
"""

import argparse
import contextlib
import sys
from collections.abc import Awaitable, Callable

import aiohttp
import uvloop

from benchmarks.faults import of_load, of_processes, of_redis
from benchmarks.faults.site import Outcome, Site
from benchmarks.faults.stage import Findings, Stage
from benchmarks.servers import scratch_folder
from tests.support.certificates import Authority

_FAULTS = {
    fault.__name__: fault for kind in (of_redis, of_processes, of_load) for fault in kind.FAULTS
}
_COLUMNS = ("Fault", "Requests", "Errors", "Wrong", "Slowest", "Resumed", "α after", "Also")
# How long after a process was killed a failure may still be that of one of its connections.
_AFTERMATH = 0.5


async def _apply(fault: Callable[[Stage], Awaitable[None]]) -> tuple[list[Outcome], Findings]:
    async with contextlib.AsyncExitStack() as stack:
        site = await stack.enter_async_context(Site().serving())
        authority = Authority(stack.enter_context(scratch_folder()))
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=512, ssl=authority.client_context()),
            # Every node must see one site, whatever its port.
            headers={"Host": "site.example"},
            timeout=aiohttp.ClientTimeout(total=10),
        )
        stage = Stage(stack, site, await stack.enter_async_context(session), authority)
        async with stage.traffic.flowing():
            try:
                await fault(stage)
            except TimeoutError:
                stage.expect(False, "it recovers")
        for node in stage.nodes:
            stage.expect("Traceback" not in node.output(), f"no traceback:\n{node.output()}")
    return stage.traffic.outcomes, stage.findings


def _met_a_killed_process(outcome: Outcome, findings: Findings) -> bool:
    return any(
        outcome.node == node
        and outcome.began - _AFTERMATH <= when <= outcome.began + outcome.seconds + _AFTERMATH
        for node, when in findings.killed
    )


def _judge(name: str, outcomes: list[Outcome], findings: Findings) -> list[object]:
    counted = [outcome for outcome in outcomes if not _met_a_killed_process(outcome, findings)]
    errors = sum(outcome.failed for outcome in counted)
    wrong = sum(outcome.wrong for outcome in outcomes)
    slowest = max(outcome.seconds for outcome in counted)
    if errors or wrong:
        findings.broken.append("no error and no wrong body")
    if slowest > 1 and not findings.killed and not findings.saturated:
        findings.broken.append("no request takes more than 1 s")
    if findings.killed:
        cut = sum(outcome.failed for outcome in outcomes) - errors
        findings.remarks.append(f"{cut} requests were on the killed process's connections")
    return [
        name.replace("_", " "),
        len(outcomes),
        errors,
        wrong,
        f"{slowest:.2f} s",
        "" if findings.resumed is None else f"{findings.resumed:.1f} s",
        "" if findings.alpha_ratio is None else f"{findings.alpha_ratio:.2f}×",
        "; ".join(findings.remarks + [f"BROKEN: {promise}" for promise in findings.broken]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(_FAULTS))
    names = parser.parse_args().names or list(_FAULTS)
    if unknown := [name for name in names if name not in _FAULTS]:
        parser.error(f"there is no fault {unknown[0]}")
    print("|", " | ".join(_COLUMNS), "|")
    broken = False
    for name in names:
        outcomes, findings = uvloop.run(_apply(_FAULTS[name]))
        print("|", " | ".join(map(str, _judge(name, outcomes, findings))), "|", flush=True)
        broken |= bool(findings.broken)
    sys.exit(broken)


if __name__ == "__main__":
    main()
