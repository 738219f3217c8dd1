"""Answers a request whose response turns out to be a shell.

The head says how cacheable the page is, which only its last fragment settles. So the head waits a
moment for the fragments. A page that takes longer is streamed, and nobody may cache it.
"""

import logging
from collections.abc import Awaitable, Callable
from functools import partial

from tenure.cache.bodies import Body, MemoryBody
from tenure.cache.body_filters import Content
from tenure.cache.deliver.delivery import ShellFound, send
from tenure.cache.deliver.errors import error_response
from tenure.cache.esi.assembly import Assembly
from tenure.cache.esi.fragments import FragmentExchange
from tenure.cache.esi.hot_pages import without_age
from tenure.cache.esi.limits import EsiError, EsiFault, PageMemory
from tenure.cache.esi.page_head import Cacheability, page_head, strictest
from tenure.cache.esi.parts import Part
from tenure.cache.esi.subrequests import visitor_of
from tenure.cache.exchange import Exchange
from tenure.cache.expiring_set import ExpiringSet
from tenure.cache.request.context import Publisher
from tenure.cache.services import Services
from tenure.rules import cache_status
from tenure.rules.messages import Request, has_credentials

HEAD_WAIT = 0.1

_SECONDS_BETWEEN_WARNINGS = 10.0
_log = logging.getLogger(__name__)


class Assembler:
    def __init__(
        self,
        services: Services,
        route: Callable[[Request], Publisher | None],
        serve: Callable[[Exchange, Publisher], Awaitable[None]],
    ) -> None:
        """`serve` takes a request through the cache, whether it is for a page or a fragment."""
        self._services = services
        self._route = route
        self._serve = serve
        self._warned = ExpiringSet(_SECONDS_BETWEEN_WARNINGS, services.now)

    async def serve(self, exchange: Exchange, publisher: Publisher) -> None:
        """Serve a client's request, and assemble the page if the response is a shell."""
        try:
            await self._serve(exchange, publisher)
        except ShellFound as shell:
            await self._assemble(exchange, shell.with_traceback(None))
        except EsiError as error:
            self._report(publisher.name, error, exchange.request.target)
            _refuse(exchange, publisher, error)

    async def _assemble(self, exchange: Exchange, shell: ShellFound) -> None:
        request, context = shell.context.sent, shell.context
        name, memory = context.publisher.name, PageMemory(context.publisher.resources)
        assembly = Assembly(partial(self._fetch, name, memory), partial(self._report, name), memory)
        try:
            try:
                assembly.begin(shell.part, visitor_of(request))
            except EsiError as error:
                self._report(name, error, request.target)
                raise
            text = await assembly.whole_within(HEAD_WAIT)
            body: Body = assembly
            if text is None:
                page = strictest([*assembly.parts, Cacheability(personal=has_credentials(request))])
            else:
                page, body = strictest(assembly.parts), MemoryBody(text)
                assembly.close()
            now, length = self._services.now(), None if text is None else len(text)
            head = page_head(shell.response, page, now)
            content = Content(head, head, length, body, None, page.personal)
            await send(exchange, context, content, without_age(shell.added), None, now)
        except EsiError as error:
            _refuse(exchange, context.publisher, error)
        finally:
            assembly.close()

    async def _fetch(self, name: str, memory: PageMemory, request: Request) -> Part:
        publisher = self._route(request)
        if publisher is None or publisher.name != name:
            raise EsiError(EsiFault.SOURCE, "an include names a URL that is not this publisher's")
        fragment = FragmentExchange(request, name, memory)
        try:
            await self._serve(fragment, publisher)
        finally:
            self._services.metrics.requests.labels(name, fragment.result).inc()
        return fragment.part

    def _report(self, publisher: str, error: EsiError, url: bytes) -> None:
        self._services.metrics.esi_failures.labels(publisher, error.fault).inc()
        if (key := f"{publisher} {error.fault}".encode()) not in self._warned:
            self._warned.add(key)
            path = url.partition(b"?")[0][:200].decode("latin-1")
            _log.warning("ESI failed for %s at %a: %s", publisher, path, error)


def _refuse(exchange: Exchange, publisher: Publisher, error: EsiError) -> None:
    code, retry_after = (503, b"1") if error.fault is EsiFault.OVERLOADED else (502, None)
    explanation = f"the page could not be assembled, because {error}."
    status = cache_status.generated(f"esi_{error.fault}")
    request, name, page = exchange.request, publisher.name, publisher.error_page
    exchange.answer(error_response(request, name, code, explanation, status, retry_after, page))
