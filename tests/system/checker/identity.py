"""Whether a request may be given a page, as a whole response or as a fragment of one."""

from tests.system.checker.violation import Violation, require
from tests.system.pages import ANONYMOUS, Page


def identify(resource, name, request, response, history):
    page = Page.named(resource, name)
    require(page is not None, "the page is of another resource", name)
    require(page.edition <= history.editions[resource], "the origin never had this edition", name)
    variant = request.variant if resource.vary == "X-Variant" else ""
    require(page.variant == variant, "the page is of another variant", name)
    require(page.user in _users(resource, request), "the page is another user's", name)
    # A request that bypasses the cache reaches the origin as it was sent.
    require(page.tracker in ("", request.tracker), "the page has another visitor's tracker", name)
    if resource == request.resource:
        is_stored = "; hit" in response.cache_status
        require(not (page.tracker and is_stored), "a page with a tracker was stored", name)
    _check_not_purged(page, response, history)
    return page


def _users(resource, request):
    if resource.credentials is None:
        return (ANONYMOUS,)
    # Without `Vary: Cookie`, HTTP lets a cache give the public page to a user who has a cookie.
    may_be_public = resource.credentials == "cookie" and resource.vary != "Cookie"
    return (request.user, ANONYMOUS) if may_be_public else (request.user,)


def _check_not_purged(page, response, history):
    for purge in history.purges[page.resource]:
        if purge.edition <= page.edition or response.began <= purge.acknowledged:
            continue
        if purge.scheme not in (None, response.scheme):
            continue
        if "soft" in purge.kind and page.resource.policy == "graceful":
            continue
        if purge.kind == "POST" and purge.node != response.node:
            cuts = history.during("cut off", purge.node, purge.began, purge.acknowledged)
            if any(response.began <= cut.ended for cut in cuts):
                continue
        raise Violation(
            "a purged edition was served",
            f"{page.name}, though {purge.kind} on node {purge.node} made it edition "
            f"{purge.edition}, {response.began - purge.acknowledged:.3f} s before",
        )
