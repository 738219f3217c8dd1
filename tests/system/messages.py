"""A request as a visitor means it, and a response as a client saw it."""

from dataclasses import dataclass, field

from tests.system.pages import ANONYMOUS, Resource


@dataclass(frozen=True)
class Request:
    resource: Resource
    method: str = "GET"
    version: str = "1.1"
    """A client that speaks HTTP/2 ignores it."""
    variant: str = ""
    user: str = ANONYMOUS
    tracker: str = ""
    """What it has in its analytics cookies or its campaign parameters. No other request has it."""
    query: str = ""
    spans: tuple = ()
    """The ranges asked for, as `pages.resolve` takes them."""
    fields: dict = field(default_factory=dict)
    pauses: tuple[float, ...] = ()
    """Seconds to wait before each of the first reads of the body."""
    leaves_after: int | None = None
    """Bytes of the body after which the client leaves. At -1 it leaves before the head."""

    def __str__(self):
        pace = f"pauses {sum(self.pauses):.1f} s, leaves after {self.leaves_after}"
        line = f"{self.method} {self.target} {self.all_fields}"
        return f"    {self.resource}\n    {line}, as {self.user}, {pace}"

    @property
    def target(self):
        return self.resource.path + self.query

    @property
    def all_fields(self):
        spans = (["" if end is None else str(end) for end in span] for span in self.spans)
        ranges = ",".join(map("-".join, spans))
        return self.fields | ({"range": f"bytes={ranges}"} if ranges else {})


@dataclass
class Response:
    node: int
    scheme: str
    connected: float
    began: float
    ended: float = 0.0
    status: int | None = None
    fields: dict = field(default_factory=dict)
    body: bytes = b""
    ending: str = "whole"
    """`whole`, `broken`, `left` if the client did, `hung` if its patience ran out, or `malformed`
    if it broke the rules of HTTP/2."""
    error: str = ""
    version: str = "1.1"
    is_owed: bool = False
    """Whether it was sent on a working HTTP/2 connection, and no GOAWAY turned it away."""

    def __str__(self):
        return (
            f"    {self.status} from node {self.node} by {self.scheme} and HTTP/{self.version}, "
            f"{len(self.body)} bytes, {self.ending} after {self.ended - self.began:.3f} s "
            f"{self.error}\n    {self.fields}"
        )

    @property
    def cache_status(self):
        return self.fields.get("cache-status", "")

    @property
    def coding(self):
        return self.fields.get("content-encoding", "")

    @property
    def ends_by_close(self):
        framing = self.fields.keys() & {"content-length", "transfer-encoding"}
        return self.version != "2" and not framing
