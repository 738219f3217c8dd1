"""Runs one seed: starts everything, lets the visitors loose, and performs the events in turn."""

import contextlib
import itertools
import re
import threading
import time
import traceback

from benchmarks import servers
from tests.support.certificates import Authority
from tests.system import events
from tests.system.model import History
from tests.system.nodes import Node
from tests.system.origin import Origin
from tests.system.plan import draw
from tests.system.report import Report
from tests.system.stores import TOPOLOGIES, wait_until
from tests.system.visitors import Visitors

_READERS = 8
_CALM_SECONDS = 0.4
_ROUTINE = "Purge by|WARNING origin"


def run_seed(seed):
    plan = draw(seed)
    report = Report(plan)
    with _reporting_errors(report), contextlib.ExitStack() as stack:
        Run(plan, report, stack).play()
    return report


class Run:
    def __init__(self, plan, report, stack):
        self.plan, self.report, self.history, self.nodes = plan, report, History(), []
        folder = stack.enter_context(servers.scratch_folder())
        authority = Authority(folder)
        origin = stack.enter_context(Origin(plan, self.history, report, authority))
        self.store = TOPOLOGIES[plan.setup.topology](folder, authority, self.nodes)
        stack.enter_context(self.store).start()
        for number in range(plan.setup.nodes):
            node = Node(number, folder, plan.setup, origin, self.store.settings(), authority)
            self.nodes.append(stack.enter_context(node))
            stack.callback(self._check_log, node)
            node.start()
        self.visitors = Visitors(plan, self.history, report, self.nodes)
        self._threads = itertools.count()

    def play(self):
        visitors, chance = self.visitors, self.plan.chance("events")
        self._settle()
        with self.doing(
            *[(visitors.read, 0.05)] * _READERS,
            *[(visitors.edit, 0.08)] * 4,
            (visitors.read_still, 0.05),
            (visitors.sign_in, 0.2),
        ):
            visitors.sweep(self.plan.chance("first sweep"))
            for name in self.plan.setup.events:
                self.perform(getattr(events, name), chance)
                time.sleep(_CALM_SECONDS)
        self.report.note("the end")
        for node in self.nodes:
            if (status := node.stop()) != 0:
                self.report.fail("a node did not drain", f"status {status}")

    def perform(self, event, chance):
        self.report.note(event.__name__)
        self.report.count(f"event: {self.plan.setup.topology}, {event.__name__}")
        event(self, chance)

    @contextlib.contextmanager
    def doing(self, *activities):
        """Repeats each `(activity, seconds between)` in a thread of its own."""
        done = threading.Event()

        def repeat(activity, rest, chance):
            with _reporting_errors(self.report):
                while not done.is_set():
                    activity(chance)
                    done.wait(chance.uniform(0, 2 * rest))

        threads = [
            threading.Thread(target=repeat, args=(*each, self.plan.chance(next(self._threads))))
            for each in activities
        ]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            done.set()
            for thread in threads:
                thread.join()

    @contextlib.contextmanager
    def store_in_trouble(self):
        """Purges may be refused and objects fetched again, until every worker has recovered."""
        self.history.warm_since = None
        with self.history.disturbed("store"):
            yield
            self.report.note("Redis is well")
            self.visitors.may_edit.clear()
            self._settle()
        self.report.note("Tenure has recovered")
        self.visitors.sweep(self.plan.chance(f"sweep {len(self.history.disturbances)}"))
        self.visitors.may_edit.set()

    def _settle(self):
        """Twice, since a worker may not yet have noticed what happened to the store."""
        setup = self.plan.setup

        def has_recovered():
            if any(node.workers_with_a_store() < setup.workers for node in self.nodes):
                return False
            return self.visitors.still_objects_hit() or not setup.roomy

        def stays_so():
            time.sleep(_CALM_SECONDS)
            return has_recovered()

        wait_until(lambda: has_recovered() and stays_so(), "caching resumes")
        self.history.warm_since = time.monotonic() if setup.roomy else None

    def _check_log(self, node):
        log = node.log()
        if (start := log.find("Traceback")) >= 0:
            self.report.fail("a log has a traceback", log[max(0, start - 300) : start + 4000])
        if self.report.failures:
            lines = [line for line in log.splitlines() if not re.search(_ROUTINE, line)]
            self.report.note("\n    ".join([f"node {node.number} logged:", *lines[-20:]]))


@contextlib.contextmanager
def _reporting_errors(report):
    try:
        yield
    except Exception:
        report.fail("the run could not go on", traceback.format_exc())
