"""Scores Tenure, nginx and Varnish on http-cache-tests.

The suite is installed from npm into the user's cache folder on first use. As on its own results
page, a test passes only if the tests that it depends on pass too.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks import servers
from benchmarks.servers import Server, ServerError

VERSION = "0.4.5"
# This release predates RFC 9111, which answers these differently.
EXCLUDED = (
    "age-parse-*",
    "stale-close-*",
    "freshness-max-age-ignore-quoted-all*",
    "304-etag-update-response-*",
)
# nginx and Varnish are set up as the suite sets them up for its own published results.
PROXIES: dict[str, Callable[[Server], contextlib.AbstractContextManager[Server]]] = {
    "tenure": lambda origin: servers.tenure("--origin", origin.url),
    "nginx": servers.nginx_cache,
    "varnish": lambda origin: servers.varnish(
        origin, parameters=("default_ttl=0", "default_grace=0", "default_keep=3600")
    ),
}

_SCRIPTS = Path(__file__).with_name("node")


@dataclass(frozen=True)
class Outcome:
    id: str
    kind: str
    depends_on: list[str]
    result: bool | list[str]
    """True, or the kind of failure and its message."""


@dataclass(frozen=True)
class Score:
    total: int
    failures: dict[str, str]
    """The reason for each failing test's id."""

    @property
    def passed(self) -> int:
        return self.total - len(self.failures)

    def __str__(self) -> str:
        return f"{self.passed}/{self.total} ({self.passed / max(self.total, 1):.0%})"


def install_suite() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tenure"
    folder = home / f"http-cache-tests-{VERSION}"
    if not folder.exists():
        home.mkdir(parents=True, exist_ok=True)
        # Renamed when whole, so that a broken install is never taken for a finished one.
        with tempfile.TemporaryDirectory(dir=home) as scratch:
            _install_into(Path(scratch, "suite"))
            Path(scratch, "suite").rename(folder)
    return folder / "node_modules" / "http-cache-tests"


def _install_into(folder: Path) -> None:
    folder.mkdir()
    command = [servers.find_program("npm"), "install", "--prefix", str(folder)]
    command += ["--ignore-scripts", "--no-audit", "--no-fund", f"http-cache-tests@{VERSION}"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    if done.returncode:
        raise ServerError(f"npm could not install http-cache-tests:\n{done.stderr}")


@contextlib.contextmanager
def suite_origin(suite: Path) -> Iterator[Server]:
    (port,) = servers.free_ports(1)
    command = [servers.find_program("node"), "--require", str(_SCRIPTS / "loopback.cjs")]
    command.append(str(suite / "server" / "server.mjs"))
    with servers.scratch_folder() as folder:
        settings = {"protocol": "http", "port": port, "pidfile": folder / "server.pid"}
        environment = os.environ | {f"npm_config_{key}": str(settings[key]) for key in settings}
        with servers.running(command, folder, port, environment=environment) as origin:
            yield origin


def run_suite(suite: Path, proxy_name: str, test_ids: Sequence[str] = ()) -> dict[str, Outcome]:
    node = [servers.find_program("node"), "--no-warnings", str(_SCRIPTS / "run_suite.mjs")]
    with suite_origin(suite) as origin, PROXIES[proxy_name](origin) as proxy:
        command = [*node, str(suite), proxy.url, *test_ids]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=110).stdout
    return {test["id"]: Outcome(**test) for test in json.loads(output)}


def score(outcomes: Mapping[str, Outcome], kind: str) -> Score:
    counted = [
        outcome
        for outcome in outcomes.values()
        if outcome.kind == kind and not any(fnmatchcase(outcome.id, name) for name in EXCLUDED)
    ]
    reasons = {outcome.id: _failure(outcome, outcomes) for outcome in counted}
    return Score(len(counted), {id: reason for id, reason in reasons.items() if reason})


def _failure(outcome: Outcome, outcomes: Mapping[str, Outcome]) -> str | None:
    if outcome.result is not True:
        return ": ".join(outcome.result) if outcome.result else "failed"
    for dependency in outcome.depends_on:
        if dependency not in outcomes or _failure(outcomes[dependency], outcomes):
            return f"depends on {dependency}"
    return None


def _report(results: Mapping[str, Mapping[str, Outcome]], kinds: Sequence[str]) -> None:
    for name, outcomes in results.items():
        for kind in kinds:
            for id, reason in score(outcomes, kind).failures.items():
                print(f"{name} fails {kind} {id}: {reason[:120]}")
    print(f"\nhttp-cache-tests {VERSION}\n{'':10}{'required':18}optimal")
    for name, outcomes in results.items():
        print(f"{name:10}{score(outcomes, 'required')!s:18}{score(outcomes, 'optimal')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--proxy", action="append", choices=PROXIES, help="by default all three")
    parser.add_argument("--test", action="append", metavar="ID", help="show one test's messages")
    parser.add_argument("--checks", action="store_true", help="also list the unscored checks")
    arguments = parser.parse_args()
    try:
        suite = install_suite()
        results = {
            name: run_suite(suite, name, arguments.test or ())
            for name in arguments.proxy or PROXIES
        }
    except ServerError as error:
        sys.exit(str(error))
    if not arguments.test:
        _report(results, ("required", "optimal", *(["check"] if arguments.checks else [])))
        return
    for name, outcomes in results.items():
        for id in arguments.test:
            print(name, id, outcomes[id].result if id in outcomes else "is not a test")


if __name__ == "__main__":
    main()
