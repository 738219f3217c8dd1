"""Judges one response against the model. It raises Violation, or says what kind of answer it is."""

import re

from tests.system.model import ANONYMOUS, CHUNK_SIZE, Page, resolve

# A request may join a fetch whose origin has died before Tenure has read to the end of it.
_NEWS_OF_A_DEATH = 5.0
_CONTENT_RANGE = r"bytes (\d+)-(\d+)/(\d+)"
_FIELDS_OF_A_304 = ("etag", "cache-control", "vary")


class Violation(Exception):  # noqa: N818
    """Its arguments are the promise that was broken, and any details."""


def require(kept, promise, details=""):
    if not kept:
        raise Violation(promise, details)


def check(request, response, history, setup):
    require(response.ending != "hung", "a request hung")
    if response.status is None and response.ending == "left":
        return "left"
    if response.status is None:
        _check_node_was_down(response.node, response.connected, response.ended, history)
        return "unanswered, as the node was down"
    if request.method in ("POST", "PURGE"):
        return _check_purge(request, response, history)
    if response.status >= 500:
        require(_origin_died(request, response, history), "an error has no cause")
        return "error, as the origin died"
    return _check_answer(request, response, history, setup)


def check_purge_status(status, node, began, ended, history):
    if status is None:
        _check_node_was_down(node, began, ended, history)
    elif status == 503:
        in_trouble = history.during("store", node, began, ended)
        require(in_trouble, "a purge was refused though Redis was well")
    else:
        require(status == 200, "a purge has the wrong status", status)


def _check_purge(request, response, history):
    if request.method == "POST":
        require(response.status == 204, "a POST has the wrong status")
    else:
        check_purge_status(response.status, response.node, response.began, response.ended, history)
    return f"{request.method} {response.status}"


def _check_node_was_down(node, began, ended, history):
    was_down = any(history.during(kind, node, began, ended) for kind in ("killed", "stopped"))
    require(was_down, "a request got no response")


def _check_answer(request, response, history, setup):
    resource = request.resource
    if resource.credentials == "connection" and request.user == ANONYMOUS:
        require(response.status == 401, "a page was served without its login")
        return "401"
    if response.status == 416:
        satisfiable = [span for span in request.spans if resolve(span, resource.size)]
        require(request.spans and not satisfiable, "a 416 is wrong")
        return "416"
    require(response.status in (200, 206, 304), "the status is wrong")
    page = _identify(request, response, history)
    _check_not_purged(page, response, history)
    _check_fields(page, response)
    if response.status == 304:
        conditions = [request.fields.get(name) for name in ("if-none-match", "if-modified-since")]
        require(_is_unchanged(page, *conditions), "a 304 confirms another page")
        return "304"
    if response.status == 206:
        require(request.spans, "a range was not asked for")
        require(request.fields.get("if-range", page.etag) == page.etag, "If-Range was ignored")
    if request.method == "HEAD":
        length = response.fields.get("content-length", str(resource.size))
        require(length == str(resource.size), "a field is wrong", "content-length")
        return "HEAD"
    is_whole = _check_body(page, request, response)
    if response.ending == "left":
        return "left"
    if not is_whole or response.ending == "broken":
        return _check_broken(page, response, history, setup)
    return str(response.status)


def _identify(request, response, history):
    resource = request.resource
    page = Page.named(resource, response.fields.get("etag", ""))
    require(page is not None, "the page is of another resource")
    require(page.edition <= history.editions[resource], "the origin never had this edition")
    require(page.variant == request.variant, "the page is of another variant")
    # Without `Vary: Cookie`, HTTP lets a cache give the public page to a user who has a cookie.
    may_be_public = resource.credentials == "cookie" and resource.vary != "Cookie"
    users = (request.user, ANONYMOUS) if may_be_public else (request.user,)
    require(page.user in users, "the page is another user's")
    return page


def _check_not_purged(page, response, history):
    for purge in history.purges[page.resource]:
        if purge.edition <= page.edition or response.began <= purge.acknowledged:
            continue
        if "soft" in purge.kind and page.resource.policy == "graceful":
            continue
        if purge.kind == "POST" and purge.node != response.node:
            cuts = history.during("cut off", purge.node, purge.began, purge.acknowledged)
            if any(response.began <= cut.ended for cut in cuts):
                continue
        raise Violation(
            "a purged edition was served",
            f"{purge.kind} on node {purge.node} made it edition {purge.edition}, "
            f"{response.began - purge.acknowledged:.3f} s before",
        )


def _check_fields(page, response):
    for name, value in page.fields.items():
        found = response.fields.get(name)
        if response.status == 304 and name not in _FIELDS_OF_A_304 and found is None:
            continue
        if name == "content-type" and _boundary(response):
            continue
        require(found == value, "a field is wrong", f"{name} should be {value}")


def _is_unchanged(page, if_none_match, if_modified_since):
    if if_none_match is not None:
        return if_none_match == page.etag
    # A client may know of a later edition than the cache, which is then not modified since.
    later = (Page(page.resource, page.edition + ahead) for ahead in range(1000))
    return any(each.last_modified == if_modified_since for each in later)


def _check_body(page, request, response):
    """Even a broken transfer must have only the right bytes. Returns whether it has them all."""
    size = page.resource.size
    if response.status == 200:
        parts = [(0, size - 1, response.body)]
    elif boundary := _boundary(response):
        parts = list(_parts(response.body, boundary, size))
    else:
        parts = [(*_span(response.fields.get("content-range", ""), size), response.body)]
    for first, last, content in parts:
        require(page.body[first : last + 1].startswith(content), "the body has wrong bytes")
    wanted = [(0, size - 1)]
    if response.status == 206:
        wanted = [found for span in request.spans if (found := resolve(span, size))]
    is_covered = all(
        any(first <= start and end < first + len(content) for first, _, content in parts)
        for start, end in wanted
    )
    return is_covered and all(len(content) == last + 1 - first for first, last, content in parts)


def _boundary(response):
    kind = response.fields.get("content-type", "")
    found = re.fullmatch(r"multipart/byteranges; *boundary=(.+)", kind)
    return found[1].encode() if found and response.status == 206 else None


def _parts(body, boundary, size):
    for part in (b"\r\n" + body).split(b"\r\n--" + boundary)[1:]:
        head, separator, content = part.partition(b"\r\n\r\n")
        if separator:
            first, last = _span(head.decode("latin-1"), size)
            # A transfer that broke may end with the beginning of the next boundary.
            excess = content[last + 1 - first :]
            require((b"\r\n--" + boundary).startswith(excess), "the body has wrong bytes")
            yield first, last, content[: last + 1 - first]


def _span(text, size):
    found = re.search(_CONTENT_RANGE, text)
    require(found and int(found[3]) == size, "a field is wrong", "content-range")
    return int(found[1]), int(found[2])


def _check_broken(page, response, history, setup):
    resource = page.resource
    was_killed = history.during("killed", response.node, response.connected, response.ended)
    # The kernel closes a killed process's sockets in the usual way, which only TLS can tell.
    cannot_show = was_killed and response.ends_by_close and response.scheme == "http"
    require(response.ending == "broken" or cannot_show, "a short body looks whole")
    if was_killed:
        return "broken, as the process was killed"
    if response.fields.get("x-serial") in history.deaths:
        require("; hit" not in response.cache_status, "a broken body was stored")
        return "broken, as the origin died"
    # Tenure gets the rest of a body from the origin if the store has lost its chunks, or if this
    # client has fallen behind others on a body that is too large to keep.
    is_fetched = "fwd-status=20" in response.cache_status
    may_resume = resource.size > (setup.max_object_size if is_fetched else CHUNK_SIZE)
    if may_resume and page.edition < history.editions[resource]:
        return "broken, as the rest was of a newer edition"
    if may_resume and _died_between(resource, response.began, response.ended, history):
        return "broken, as the origin died"
    raise Violation("a body was cut without a cause", "")


def _origin_died(request, response, history):
    since = response.began - _NEWS_OF_A_DEATH
    return response.status == 502 and _died_between(
        request.resource, since, response.ended, history
    )


def _died_between(resource, began, ended, history):
    deaths = list(history.deaths.values())
    return any(which == resource and began <= when <= ended for which, when in deaths)
