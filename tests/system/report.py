"""What one run counted, and the promises that it saw broken."""

import contextlib
import threading
import time
from collections import Counter, defaultdict

from tests.system.checker.violation import Violation

_EXAMPLES = 2


class Report:
    def __init__(self, plan):
        self.plan = plan
        self.counts = Counter()
        self.failures = defaultdict(list)
        self._timeline = []
        self._began = time.monotonic()
        self._lock = threading.Lock()

    def count(self, *names):
        with self._lock:
            self.counts.update(names)

    def note(self, text):
        self._timeline.append(self._stamped(text))

    def fail(self, promise, details):
        with self._lock:
            self.failures[promise].append(self._stamped(details))

    @contextlib.contextmanager
    def checking(self, *subjects):
        """A violation is recorded with these, and the run goes on."""
        try:
            yield
        except Violation as violation:
            promise, details = violation.args
            self.fail(promise, "\n".join(map(str, (details, *subjects))))

    def __str__(self):
        lines = [f"Seed {self.plan.seed} failed.", str(self.plan.setup), *self._timeline]
        for promise, cases in self.failures.items():
            lines += [f"{promise} ({len(cases)} times):", *cases[:_EXAMPLES]]
        lines.append(f"Run it again with: python -m tests.system --seed {self.plan.seed}")
        return "\n".join(lines)

    def _stamped(self, text):
        return f"{time.monotonic() - self._began:7.2f} s  {text}"
