"""Runs one seed: starts everything, lets the visitors loose, and performs the events in turn."""

import contextlib
import itertools
import re
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

from benchmarks import servers
from tests.support.certificates import Authority
from tests.system import events
from tests.system.checker.access_log import check_access_log
from tests.system.editors import Editors
from tests.system.history import History
from tests.system.nodes import Node
from tests.system.origin import Origin
from tests.system.plan import draw
from tests.system.readers import Readers
from tests.system.report import Report
from tests.system.stores import TOPOLOGIES, wait_until
from tests.system.visitors import Visitors

_READERS, _BROWSERS = 8, 2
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
        origin = stack.enter_context(Origin(plan, self.history, report, authority, folder))
        self.store = TOPOLOGIES[plan.setup.topology](folder, authority, self.nodes)
        stack.enter_context(self.store).start()
        for number in range(plan.setup.nodes):
            node = Node(number, folder, plan.setup, origin, self.store.settings(), authority)
            self.nodes.append(stack.enter_context(node))
            stack.callback(self._check_log, node)
        with ThreadPoolExecutor() as threads:
            list(threads.map(Node.start, self.nodes))
        visitors = Visitors(plan, self.history, report, self.nodes)
        self.readers, self.editors = Readers(visitors), Editors(visitors)
        self._threads = itertools.count()

    def play(self):
        readers, setup, chance = self.readers, self.plan.setup, self.plan.chance("events")
        self._settle()
        # A browser has about as many requests under way as two readers.
        browsers = _BROWSERS if setup.http2 else 0
        with self.doing(
            *[(readers.read, 0.05)] * (_READERS - 2 * browsers),
            *[(readers.browse, 0.05)] * browsers,
            *[(self.editors.edit, 0.08)] * 4,
            (self.editors.edit_hot_shell, 0.3),
            (readers.read_still, 0.05),
            (readers.sign_in, 0.2),
        ):
            readers.sweep(self.plan.chance("first sweep"))
            for pair in (setup.events[:2], setup.events[2:]):
                with self._renewing_certificates():
                    for name in pair:
                        self.perform(getattr(events, name), chance)
                        time.sleep(_CALM_SECONDS)
        self.report.note("the end")
        for node in self.nodes:
            if (status := node.stop()) != 0:
                self.report.fail("a node did not drain", f"status {status}")
            if setup.access_log:
                with self.report.checking(f"node {node.number}"):
                    check_access_log(node.access_log.read_text(), node.number, self.history)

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
            self.editors.may_edit.clear()
            self._settle()
        self.report.note("Tenure has recovered")
        self.readers.sweep(self.plan.chance(f"sweep {len(self.history.disturbances)}"))
        self.editors.may_edit.set()

    @contextlib.contextmanager
    def _renewing_certificates(self):
        """Tenure is to notice the new files by itself, while other things happen to it."""
        nodes = self.nodes if self.plan.setup.renews_certificates else []
        for node in nodes:
            node.renew_certificate()
        yield
        for node in nodes:
            wait_until(node.offers_its_certificate, "a new certificate is offered")
            self.report.count("event: new certificate")

    def _settle(self):
        """Twice, since a worker may not yet have noticed what happened to the store."""
        setup = self.plan.setup

        def has_recovered():
            if any(node.workers_with_a_store() < setup.workers for node in self.nodes):
                return False
            return self.readers.still_objects_hit() or not setup.roomy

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
