"""One request, with what the config says about it."""

from dataclasses import dataclass

from tenure.cache.body_filters import Filters
from tenure.cache.budgets import Resources
from tenure.config.error_page import ErrorPage
from tenure.origin.pool import OriginPool
from tenure.rules.cache_status import Forward
from tenure.rules.cleaning import cleaned, with_own_capability
from tenure.rules.directives import RequestDirectives, request_directives
from tenure.rules.key import cache_url
from tenure.rules.messages import Request, Response
from tenure.rules.policy import Policies, Policy
from tenure.rules.redirects import REDIRECTS, with_ignored_parameters
from tenure.rules.storing import reason_to_bypass
from tenure.store.objects import url_id

_CREDENTIALS = ((b"00", b"01"), (b"10", b"11"))


@dataclass(frozen=True, slots=True)
class Publisher:
    name: str
    class_name: str
    policies: Policies
    origins: OriginPool
    resources: Resources
    filters: Filters
    object_size_limit: int
    error_page: ErrorPage | None = None


class RequestContext:
    """It holds no client connection, because a fetch may outlive that."""

    __slots__ = (
        "bypass",
        "directives",
        "earliest_fetch",
        "hint_key",
        "id",
        "policy",
        "publisher",
        "request",
        "sent",
        "siblings",
        "url",
        "why",
    )

    def __init__(self, request: Request, publisher: Publisher, has_content: bool = False) -> None:
        self.sent = request
        """This is the request as the client sent it."""
        self.publisher = publisher
        self.policy: Policy = publisher.policies.for_target(request.target)
        policy = self.policy
        self.directives: RequestDirectives = request_directives(
            request.headers, policy.obey_client_no_cache
        )
        self.bypass = reason_to_bypass(request, self.directives, has_content, policy)
        """This is why the request bypasses the cache, if it does."""
        if self.bypass is None:
            request = cleaned(request, policy)
            self.url = request.host.lower() + request.target
        else:
            self.url = cache_url(request.host, request.target, policy)
        self.request = with_own_capability(request, policy)
        """The origin gets this request, and it chooses the variant."""
        headers = request.headers
        self.id = url_id(publisher.name, request.scheme, self.url)
        self.hint_key = self.id + _CREDENTIALS[b"authorization" in headers][b"cookie" in headers]
        """It names the URL and the sort of credentials, since both decide what can be stored."""
        self.siblings: tuple[bytes, ...] = ()
        """These are the URL's variants that this request has seen."""
        self.why = Forward.URI_MISS
        """This is why the request goes to the origin, if it does."""
        self.earliest_fetch = 0.0
        """A fetch that was sent before this time may be older than a purge, so it is not shared."""

    def for_client(self, response: Response) -> Response:
        """Return the response with what only this client gets: its campaign link's parameters."""
        if response.status not in REDIRECTS or self.sent.target == self.request.target:
            return response
        return with_ignored_parameters(response, self.sent, self.publisher.policies)

    def distrust_fetches_before(self, time: float) -> None:
        """Only the first call counts, because later purges do not bind this request."""
        self.earliest_fetch = self.earliest_fetch or time

    def note_miss(self, why: Forward) -> None:
        self.why = why

    def note_variants(self, variants: tuple[bytes, ...]) -> None:
        self.siblings = tuple({*self.siblings, *variants}) if self.siblings else variants
