"""Draws the requests that readers send."""

import itertools
from dataclasses import replace

from tests.system.messages import Request
from tests.system.pages import ANONYMOUS, CHUNK_SIZE, MIB, Page

USERS = ("ann", "bob", "cleo")
PAUSES = {"fast": (), "slow": (0.03,) * 12, "stalling": (2.3,), "departing": (0.01,)}
_VARIANTS = ("", "a", "b")
_ACCEPT_ENCODINGS = ("", "", "identity", "gzip", "br", "zstd", "gzip, deflate, br, zstd")
_ACCEPT_ENCODINGS += ("gzip;q=0, br;q=0.5", "zstd;q=0.1, gzip")


class Requests:
    def __init__(self, plan, history):
        self._plan, self._history = plan, history
        # Large bodies are asked for less often, or they would take all the time.
        self._weights = [
            (3 if each.includes else 1) / (1 + each.size / MIB) for each in plan.edited
        ]
        self._trackers = itertools.count()
        self._etags = {}

    def note(self, request, response):
        """A later request may validate this, since only Tenure knows the ETags that it makes."""
        if etag := response.fields.get("etag"):
            self._etags[request.resource] = etag

    def resource(self, chance):
        return chance.choices(self._plan.edited, self._weights)[0]

    def plain(self, resource, chance, user=ANONYMOUS):
        """A GET of the whole, as a browser sends it."""
        varies = any(part.vary == "X-Variant" for part in resource.parts)
        variant = chance.choice(_VARIANTS) if varies else ""
        credentials = {part.credentials for part in resource.parts if user != ANONYMOUS}
        tracker, query, cookies = self._tracking(chance)
        if "cookie" in credentials:
            cookies.insert(chance.randint(0, len(cookies)), f"session={user}")
        fields = {
            "x-variant": variant,
            "accept-encoding": chance.choice(_ACCEPT_ENCODINGS),
            "authorization": f"Bearer {user}" if "authorization" in credentials else "",
            "cookie": "; ".join(cookies),
        }
        fields = {name: value for name, value in fields.items() if value}
        return Request(
            resource, variant=variant, user=user, tracker=tracker, query=query, fields=fields
        )

    def any(self, chance, pace):
        sizes = [sum(part.size for part in each.parts) for each in self._plan.edited]
        (resource,) = chance.choices(self._plan.edited, self._weights if pace == "fast" else sizes)
        is_personal = any(part.credentials for part in resource.parts) and chance.random() < 0.6
        request = self.plain(resource, chance, chance.choice(USERS) if is_personal else ANONYMOUS)
        method = "HEAD" if chance.random() < 0.07 else "GET"
        is_partial = method == "GET" and chance.random() < 0.25
        spans = [_draw_span(resource.size, chance) for _ in range(chance.choice((1, 1, 1, 2)))]
        departures = (-1, 0, chance.randrange(resource.size + 1))
        return replace(
            request,
            method=method,
            version="1.0" if chance.random() < 0.12 else "1.1",
            spans=tuple(spans) if is_partial else (),
            fields=request.fields | self._condition(request, is_partial, chance),
            pauses=PAUSES[pace],
            leaves_after=chance.choice(departures) if pace == "departing" else None,
        )

    def _condition(self, request, is_partial, chance):
        resource = request.resource
        edition = max(0, self._history.editions[resource] - chance.choice((0, 0, 1)))
        known = Page(resource, edition, request.variant, request.user)
        etag = chance.choice((known.etag, self._etags.get(resource, known.etag)))
        conditions = [{"if-none-match": etag}] * 2 + [{"if-modified-since": known.last_modified}]
        conditions += [{"cache-control": "no-cache"}, *[{"if-range": etag}] * 3 * is_partial]
        return chance.choice(conditions + [{}] * 12)

    def _tracking(self, chance):
        """A tracker, and the query and cookies that carry it."""
        if not self._plan.setup.cleaning or chance.random() < 0.4:
            return "", "", []
        tracker = f"visitor{next(self._trackers)}"
        query = chance.choice(("", f"?utm_source={tracker}", f"?fbclid={tracker}&utm_medium=mail"))
        cookies = [f"{name}={tracker}" for name in ("_ga", "_fbp")]
        return tracker, query, cookies[: chance.randint(0 if query else 1, 2)]


def _draw_span(size, chance):
    edges = [edge for edge in (0, CHUNK_SIZE, MIB, size) if edge <= size]
    edge = chance.choice((*edges, chance.randrange(size + 1)))
    first = max(0, edge + chance.choice((-1, 0, 1)))
    length = chance.choice((1, 100, CHUNK_SIZE, size + 1))
    return chance.choice(((first, first + length - 1), (first, None), (None, length)))
