"""Draws what readers and editors do, sends it, and has every response checked."""

import contextlib
import http.client
import itertools
import threading
import time
from dataclasses import replace

from tests.system import checker
from tests.system.client import Client, Request
from tests.system.model import ANONYMOUS, CHUNK_SIZE, EDITED_HOST, MIB, Page, Purge
from tests.system.origin import AUTHENTICATE, NEGOTIATE, login_token

_USERS = (ANONYMOUS, ANONYMOUS, "ann", "bob", "cleo")
_VARIANTS = ("", "a", "b")
_PAUSES = {"fast": (), "slow": (0.03,) * 12, "stalling": (2.3,), "departing": (0.01,)}
_TICK = 0.12
_SCOPES = ("url",) * 12 + ("tag",) * 4 + ("prefix",) * 3 + ("publisher",)


class Visitors:
    def __init__(self, plan, history, report, nodes):
        self._plan, self._history, self._report, self._nodes = plan, history, report, nodes
        # Large bodies are asked for less often, or they would take all the time.
        self._weights = [1 / (1 + resource.size / MIB) for resource in plan.edited]
        self._visits = itertools.count()
        self.may_edit = threading.Event()
        """Cleared while a further purge could hide that an earlier one was lost."""
        self.may_edit.set()

    def read(self, chance):
        """A few requests on one connection, at one pace."""
        pace = chance.choices(list(_PAUSES), (30, 6, 1, 6))[0]
        with self._client(chance, small_buffer=pace != "fast") as client:
            for _ in range(chance.randint(1, 8) if pace == "fast" else 1):
                request = self._draw_request(chance, pace)
                self._report.count(f"client: {pace}", f"client: HTTP/{request.version}")
                # A request that is like the last one takes a path of its own.
                for _ in range(chance.choice((1, 1, 3)) if pace == "fast" else 1):
                    if self._send(client, request).status is None:
                        return

    def read_still(self, chance):
        with self._client(chance) as client:
            for resource in chance.sample(self._plan.still, 3):
                self._send(client, self._still_request(resource))

    def sign_in(self, chance):
        """A login that the origin binds to its connection, and then a stranger's request."""
        user, scheme = chance.choice(_USERS[2:]), chance.choice(("NTLM", "Negotiate"))
        steps = (
            (ANONYMOUS, {"authorization": f"{scheme} {login_token(NEGOTIATE)}"}),
            (user, {"authorization": f"{scheme} {login_token(AUTHENTICATE, user)}"}),
            (user, {}),
            (user, {}),
        )
        visit = {"x-visit": next(self._visits)}
        with self._client(chance) as client:
            for who, fields in steps:
                resource = chance.choice(self._plan.logins)
                self._send(client, Request(resource, user=who, fields=visit | fields))
                if not client.is_connected:
                    break
            self._report.count("client: login")
            with self._client(chance) as stranger:
                self._send(stranger, Request(chance.choice(self._plan.logins)))

    def edit(self, chance):
        """Changes something at the origin, tells Tenure, and at once reads it again."""
        (resource,) = chance.choices(self._plan.edited, self._weights)
        request = self._plain_request(resource, chance)
        # A purge must also reach copies in workers' memory, and fetches that are under way.
        beforehand = chance.choice(("nothing", "make it hot", "begin a fetch"))
        if beforehand == "make it hot":
            self._read_everywhere(replace(request, method="HEAD"), chance, times=3)
            time.sleep(_TICK)
        elif beforehand == "begin a fetch":
            fields = request.fields | {"cache-control": "no-cache"}
            leaving = replace(request, fields=fields, pauses=(0.005,), leaves_after=-1)
            self._read_everywhere(leaving, chance)
        if self.may_edit.is_set():
            tell = self._post if chance.random() < 0.3 else self._purge
            tell(resource, chance.choice(self._nodes), chance)
            self._read_everywhere(request, chance)

    def sweep(self, chance):
        """Reads every resource that is quick to fetch."""
        with self._client(chance) as client:
            for resource in self._plan.edited:
                if resource.size < 2 * MIB and resource.delay < 0.1:
                    self._send(client, self._plain_request(resource, chance))

    def still_objects_hit(self):
        responses = []
        for node, scheme in itertools.product(self._nodes, self._plan.setup.client_schemes):
            with Client(node, scheme) as client:
                responses += [self._send(client, Request(each)) for each in self._plan.still]
        return all("; hit" in response.cache_status for response in responses)

    def _read_everywhere(self, request, chance, times=1):
        """The kernel picks the worker, so this only tends to reach them all."""
        for node in chance.sample(self._nodes, len(self._nodes)) * self._plan.setup.workers:
            with self._client(chance, node) as client:
                for _ in range(times):
                    self._send(client, request)

    def _client(self, chance, node=None, **options):
        scheme = chance.choice(self._plan.setup.client_schemes)
        return Client(node or chance.choice(self._nodes), scheme, **options)

    def _send(self, client, request):
        response = client.send(request)
        try:
            verdict = checker.check(request, response, self._history, self._plan.setup)
        except checker.Violation as violation:
            promise, details = violation.args
            self._report.fail(promise, f"{details}\n{request}\n{response}")
        else:
            self._report.count("responses", f"response: {verdict}", f"client: {response.scheme}")
            if "; hit" in response.cache_status:
                self._report.count("hits")
        return response

    def _still_request(self, resource):
        """The origin reports a request that has this field, if the cache has been warm since."""
        since = self._history.warm_since
        if since is None:
            return Request(resource)
        self._report.count("client: must not reach the origin")
        return Request(resource, fields={"x-warm-since": since})

    def _plain_request(self, resource, chance):
        variant = chance.choice(_VARIANTS) if resource.vary == "X-Variant" else ""
        return Request(resource, variant=variant, fields={"x-variant": variant} if variant else {})

    def _draw_request(self, chance, pace):
        weights = self._weights if pace == "fast" else [each.size for each in self._plan.edited]
        (resource,) = chance.choices(self._plan.edited, weights)
        request = self._plain_request(resource, chance)
        user = chance.choice(_USERS) if resource.credentials else ANONYMOUS
        edition = max(0, self._history.editions[resource] - chance.choice((0, 0, 1)))
        known = Page(resource, edition, request.variant, user)
        method = "HEAD" if chance.random() < 0.07 else "GET"
        is_partial = method == "GET" and chance.random() < 0.25
        spans = [_draw_span(resource.size, chance) for _ in range(chance.choice((1, 1, 1, 2)))]
        conditions = [{"if-none-match": known.etag}, {"if-modified-since": known.last_modified}]
        conditions += [{"cache-control": "no-cache"}, *[{"if-range": known.etag}] * 3 * is_partial]
        departures = (-1, 0, chance.randrange(resource.size + 1))
        return replace(
            request,
            method=method,
            version="1.0" if chance.random() < 0.12 else "1.1",
            user=user,
            spans=tuple(spans) if is_partial else (),
            fields=request.fields | _credentials(known) | chance.choice(conditions + [{}] * 12),
            pauses=_PAUSES[pace],
            leaves_after=chance.choice(departures) if pace == "departing" else None,
        )

    def _post(self, resource, node, chance):
        with self._client(chance, node) as client:
            response = self._send(client, Request(resource, "POST", fields={"content-length": 0}))
        if response.status == 204:
            edition = int(response.fields["x-edition"])
            purge = Purge("POST", edition, node.number, response.began, response.ended)
            self._history.purges[resource].append(purge)

    def _purge(self, resource, node, chance):
        scope, soft = chance.choice(_SCOPES), chance.random() < 0.3
        now = time.monotonic()
        # A purge that got 503 is done later, and a wide one would hide those that were lost.
        if chance.random() < 0.85 and self._history.during("store", None, now, now):
            scope = "url"
        way = chance.choice(("API", "PURGE"))
        section = resource.path.rpartition("/")[0] + "/"
        covers = {
            "url": lambda other: other == resource,
            "tag": lambda other: other.tag == resource.tag,
            "prefix": lambda other: other.path.startswith(section),
            "publisher": lambda other: True,
        }[scope]
        editions = {each: self._history.edit(each) for each in filter(covers, self._plan.edited)}
        began = time.monotonic()
        if way == "API":
            status = self._purge_by_api(node, scope, soft, resource, section)
        else:
            target = replace(resource, path=section + "*") if scope == "prefix" else resource
            tags = {"tag": {"surrogate-key": resource.tag}, "publisher": {"cache-tags": ".*"}}
            fields = tags.get(scope, {}) | ({"soft-purge": 1} if soft else {})
            with self._client(chance, node) as client:
                status = self._send(client, Request(target, "PURGE", fields=fields)).status
        kind = f"{'soft' if soft else 'hard'} {scope} by {way}"
        self._report.count(f"purge: {kind}" if status == 200 else "purge: not acknowledged")
        if status == 200:
            for each, edition in editions.items():
                purge = Purge(kind, edition, node.number, began, time.monotonic())
                self._history.purges[each].append(purge)

    def _purge_by_api(self, node, scope, soft, resource, section):
        what = {
            "url": f"http://{EDITED_HOST}{resource.path}",
            "tag": resource.tag,
            "prefix": f"http://{EDITED_HOST}{section}",
            "publisher": "edited",
        }[scope]
        began, status = time.monotonic(), None
        with contextlib.suppress(OSError, http.client.HTTPException):
            status, _ = node.admin("POST", "/api/v1/purge", {scope: what, "soft": soft})
        try:
            checker.check_purge_status(status, node.number, began, time.monotonic(), self._history)
        except checker.Violation as violation:
            self._report.fail(violation.args[0], f"{status} for {what} on node {node.number}")
        return status


def _credentials(page):
    if page.user == ANONYMOUS:
        return {}
    if page.resource.credentials == "cookie":
        return {"cookie": f"session={page.user}"}
    return {"authorization": f"Bearer {page.user}"}


def _draw_span(size, chance):
    edges = [edge for edge in (0, CHUNK_SIZE, MIB, size) if edge <= size]
    edge = chance.choice((*edges, chance.randrange(size + 1)))
    first = max(0, edge + chance.choice((-1, 0, 1)))
    length = chance.choice((1, 100, CHUNK_SIZE, size + 1))
    return chance.choice(((first, first + length - 1), (first, None), (None, length)))
