"""Passes on the requests that bypass the cache, and invalidates what an unsafe one may change."""

import asyncio
import contextlib
from collections.abc import Callable

from tenure.cache.budgets import Charge, Metered, Reservation
from tenure.cache.deliver.respond import Responder
from tenure.cache.exchange import Exchange
from tenure.cache.origin_requests import ask_origin
from tenure.cache.request.cacheable_post import CacheablePosts
from tenure.cache.request.context import Publisher, RequestContext
from tenure.cache.services import Services
from tenure.origin.reply import OriginError
from tenure.rules import cache_status
from tenure.rules.cache_status import Forward
from tenure.rules.invalidation import invalidated_groups, invalidated_targets
from tenure.rules.key import cache_url
from tenure.rules.messages import Request, Response
from tenure.rules.results import Refusal, Result
from tenure.store.errors import StoreUnavailableError
from tenure.store.purging.purges import Purge, PurgeKind

MOST_INVALIDATED_GROUPS = 128
"""Each group is a purge that the client waits for. For more, whole publishers are purged."""


class Bypass:
    def __init__(
        self,
        services: Services,
        publisher_of: Callable[[bytes, bytes], Publisher | None],
        publishers_on: Callable[[bytes], list[str]],
    ) -> None:
        self._services = services
        self._publisher_of = publisher_of
        self._publishers_on = publishers_on
        self._posts = CacheablePosts(services)

    async def answer(self, exchange: Exchange, context: RequestContext, refusal: Refusal) -> None:
        respond, resources = (
            Responder(self._services, exchange, context),
            context.publisher.resources,
        )
        if context.directives.only_if_cached and refusal is not Refusal.METHOD:
            respond.not_cached()
            return
        if wait := resources.client_rate.take(context.request.client):
            respond.rate_limited(wait)
            return
        reservation = Reservation(resources)
        if budget := reservation.take(fetches=True):
            respond.overloaded(budget)
            return
        upload = exchange.body if isinstance(exchange.body, Metered) else None
        if upload is not None:
            upload.meter(Charge(resources.memory))
        try:
            await self._pass(exchange, context, refusal, respond)
        finally:
            reservation.release()
            if upload is not None:
                upload.meter(None)

    async def _pass(
        self, exchange: Exchange, context: RequestContext, refusal: Refusal, respond: Responder
    ) -> None:
        services, request = self._services, context.request
        services.count_refusal(context, refusal)
        exchange.result = Result.BYPASS
        context.note_miss(Forward.METHOD if refusal is Refusal.METHOD else Forward.BYPASS)
        sent = None
        if request.method == b"POST":
            sent = services.now(), services.store.unshared_lock(context.id)
        body, length, origins = exchange.body, exchange.body_length, context.publisher.origins
        try:
            _, reply = await ask_origin(
                lambda asked: origins.fetch(asked, body, length, exchange.inform),
                request,
                context.policy,
                verbatim=True,
                has_content=body is not None,
            )
        except OriginError as error:
            respond.origin_error(error)
            return
        except asyncio.CancelledError:
            self._begin(self._purges(request, None))
            raise
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(reply.close)
            purges = self._purges(request, reply.response)
            if sent is not None and self._posts.is_cacheable(context, reply.response):
                if stored := await self._posts.store(context, reply, sent, purges, self._begin):
                    cleanup.pop_all()
                    as_get, received = stored
                    # The client's next GET may reach another worker.
                    respond = Responder(services, exchange, as_get)
                    await respond.from_own_fetch(received, once_stored=True)
                    return
            elif purges:
                await asyncio.wait(self._begin(purges))
            response, detail = reply.response, None if refusal is Refusal.METHOD else refusal
            status = cache_status.forwarded(context.why, response.status, detail=detail)
            if reply.tunnel is None:
                await respond.relay(reply, Result.BYPASS, status, verbatim=True)
            else:
                fields = [*response.fields, (cache_status.FIELD, status)]
                head = Response(response.status, response.reason, fields)
                await exchange.tunnel(head, reply.tunnel)

    def _purges(self, request: Request, response: Response | None) -> list[Purge]:
        purges = []
        for target in invalidated_targets(request, response):
            if publisher := self._publisher_of(request.host, target):
                url = cache_url(request.host, target, publisher.policies.for_target(target))
                purges.append(Purge(PurgeKind.URL, publisher.name, url))
        if groups := invalidated_groups(request, response):
            names = self._publishers_on(request.host)
            if len(groups) > MOST_INVALIDATED_GROUPS:
                return [Purge(PurgeKind.PUBLISHER, name) for name in names]
            purges += (Purge(PurgeKind.TAG, name, group) for name in names for group in groups)
        return purges

    def _begin(self, purges: list[Purge]) -> list[asyncio.Task[None]]:
        """The origin may have acted, so these go on even if the client leaves."""
        return [self._services.spawn(self._purge(purge)) for purge in purges]

    async def _purge(self, purge: Purge) -> None:
        with contextlib.suppress(StoreUnavailableError):  # The store does it when Redis returns.
            await self._services.store.purge(purge)
