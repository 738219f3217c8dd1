"""Editors change resources at the origin and tell Tenure. What it acknowledges is recorded."""

import contextlib
import http.client
import threading
import time
from dataclasses import replace

from tests.system.checker.responses import check_purge_status
from tests.system.dialects import draw_order
from tests.system.history import Purge
from tests.system.messages import Request
from tests.system.pages import CHUNK_SIZE

_TICK = 0.12


class Editors:
    def __init__(self, visitors):
        self._visitors, self._plan, self._history = visitors, visitors.plan, visitors.history
        self._report, self._nodes = visitors.report, visitors.nodes
        self._shared_shells = [
            each
            for each in self._plan.edited
            if each.includes and all(p.policy == "fresh" and not p.credentials for p in each.parts)
        ]
        self.may_edit = threading.Event()
        """Cleared while a further purge could hide that an earlier one was lost."""
        self.may_edit.set()

    def edit(self, chance):
        """Changes something and at once reads it again, by itself or within a shell."""
        shown = self._visitors.requests.resource(chance)
        request, resource = self._visitors.requests.plain(shown, chance), chance.choice(shown.parts)
        # A purge must also reach copies in workers' memory, and fetches that are under way.
        beforehand = chance.choice(("nothing", "make it hot", "begin a fetch"))
        if beforehand == "make it hot":
            # A HEAD is quicker, but makes neither a compressed copy nor an assembled one.
            is_derived = shown.includes or (self._plan.setup.compress and shown.size < CHUNK_SIZE)
            warming = request if is_derived else replace(request, method="HEAD")
            self._read_everywhere(warming, chance, times=3)
            time.sleep(_TICK)
        elif beforehand == "begin a fetch":
            fields = request.fields | {"cache-control": "no-cache"}
            leaving = replace(request, fields=fields, pauses=(0.005,), leaves_after=-1)
            self._read_everywhere(leaving, chance)
        if self.may_edit.is_set():
            tell = self._post if chance.random() < 0.25 else self._purge
            tell(resource, chance.choice(self._nodes), chance)
            self._read_everywhere(request, chance)

    def edit_hot_shell(self, chance):
        """A page that was kept assembled could come back once its new fragment is hot too."""
        if not self._shared_shells:
            return
        shell, node = chance.choice(self._shared_shells), chance.choice(self._nodes)
        request = self._visitors.requests.plain(shell, chance)
        # One connection stays with one worker.
        with self._visitors.client(chance, node) as client:
            for is_edited in (True, True, False):
                for _ in range(4):
                    self._visitors.send(client, request)
                if is_edited and self.may_edit.is_set():
                    self._post(chance.choice(shell.parts[1:]), node, chance)

    def _read_everywhere(self, request, chance, times=1):
        """The kernel picks the worker, so this only tends to reach them all."""
        for node in chance.sample(self._nodes, len(self._nodes)) * self._plan.setup.workers:
            with self._visitors.client(chance, node) as client:
                for _ in range(times):
                    self._visitors.send(client, request)

    def _send(self, request, node, chance):
        with self._visitors.client(chance, node) as client:
            return self._visitors.send(client, request)

    def _post(self, resource, node, chance, fields=None):
        request = Request(resource, "POST", fields={"content-length": 0} | (fields or {}))
        response = self._send(request, node, chance)
        if response.status == 204:
            edition = int(response.fields["x-edition"])
            purge = Purge("POST", edition, node.number, response.began, response.ended)
            self._history.purges[resource].append(purge)
        return response

    def _purge(self, resource, node, chance):
        now = time.monotonic()
        # A purge that got 503 is done later, and a wide one would hide those that were lost.
        in_trouble = self._history.during("store", None, now, now)
        order = draw_order(resource, chance, wide=chance.random() < (0.06 if in_trouble else 0.4))
        wording, soft, scheme = order.wording, chance.random() < 0.3, None
        kind = f"{'soft' if soft else 'hard'} {order.scope} by {wording.name}"
        covered = filter(order.covers, self._plan.edited)
        editions = {each: self._history.edit(each) for each in covered}
        began = time.monotonic()
        if wording.method == "API":
            status = self._purge_by_api(node, wording.fields | {"soft": soft})
        elif wording.method == "POST":
            response = self._post(resource, node, chance, wording.fields)
            kind, status, scheme = "POST", response.status, response.scheme
        else:
            fields = wording.fields | ({"soft-purge": 1} if soft else {})
            request = Request(replace(resource, path=wording.path), wording.method, fields=fields)
            status = self._send(request, node, chance).status
        if status not in (200, 204):
            self._report.count("purge: not acknowledged")
            return
        self._report.count(f"purge: {order.scope} by {wording.name}")
        for each, edition in editions.items():
            purge = Purge(kind, edition, node.number, began, time.monotonic(), scheme)
            self._history.purges[each].append(purge)

    def _purge_by_api(self, node, content):
        began, status = time.monotonic(), None
        with contextlib.suppress(OSError, http.client.HTTPException):
            status, _ = node.admin("POST", "/api/v1/purge", content)
        with self._report.checking(f"    {status} for {content} on node {node.number}"):
            check_purge_status(status, node.number, began, time.monotonic(), self._history)
        return status
