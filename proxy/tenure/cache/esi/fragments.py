"""Stands in for a client, so that a fragment takes the same way through the cache as a page."""

from collections.abc import AsyncIterator

from tenure.cache.body_filters import Content
from tenure.cache.esi.limits import EsiError, EsiFault, PageMemory
from tenure.cache.esi.parts import Part, read_fragment
from tenure.cache.exchange import WholeResponse
from tenure.cache.request.context import RequestContext
from tenure.origin.reply import Tunnel
from tenure.rules.forwarding import is_event_stream
from tenure.rules.messages import Request, Response
from tenure.rules.results import Result


def can_be_included(response: Response) -> bool:
    success = 200 <= response.status < 300 and response.status != 206
    return success and not is_event_stream(response.headers)


class FragmentExchange:
    """Implements `Exchange`. It takes a body as fast as that comes, and so holds up no origin.

    A response reaches it through `take`, before any filter. Only our own errors come by `answer`.
    """

    body: AsyncIterator[bytes] | None = None
    body_length: int | None = 0
    backlog = uncounted_backlog = 0

    def __init__(self, request: Request, publisher: str, memory: PageMemory) -> None:
        self.request = request
        self.publisher = publisher
        self.result: str = Result.ERROR
        self._memory = memory
        self._part: Part | None = None
        self._status = 0

    @property
    def part(self) -> Part:
        """Raises `EsiError` if the response was not one that can be included."""
        if self._part is None:
            raise EsiError(EsiFault.STATUS, f"a fragment was answered with {self._status}")
        return self._part

    async def take(self, content: Content, context: RequestContext) -> bool:
        """Returns False if the store has lost the body."""
        self._status = content.original.status
        if not can_be_included(content.original):
            return True
        self._part = await read_fragment(content, context, self._memory)
        return self._part is not None

    def answer(self, response: WholeResponse) -> None:
        self._status, self.result = response.head.status, response.result

    def inform(self, response: Response) -> None:
        pass

    def start(self, response: Response, length: int | None) -> None:
        self._status = response.status

    async def write(self, data: bytes) -> None:
        pass

    def finish(self) -> None:
        pass

    async def drain(self) -> None:
        pass

    async def tunnel(self, response: Response, origin: Tunnel) -> None:
        self._status = response.status
