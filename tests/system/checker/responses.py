"""Judges one response. It raises Violation, or says what kind of answer it is."""

from tests.system import codings
from tests.system.checker import causes
from tests.system.checker.assembly import check_assembly
from tests.system.checker.identity import identify
from tests.system.checker.representations import check_fields, check_representation
from tests.system.checker.violation import require
from tests.system.pages import ANONYMOUS, Page, resolve


def check(request, response, history, setup):
    require(response.ending != "hung", "a request hung")
    require(response.ending != "malformed", "a response broke the rules of HTTP/2")
    if response.status is None:
        return "left" if response.ending == "left" else causes.explain_silence(response, history)
    if request.method not in ("GET", "HEAD"):
        return _check_purge(request, response, history)
    if response.status >= 500:
        return causes.explain_error(request, response, history)
    if request.resource.credentials == "connection" and request.user == ANONYMOUS:
        require(response.status == 401, "a page was served without its login")
        return "401"
    if response.status == 416:
        return _check_unsatisfiable(request, response)
    return _check_page(request, response, history, setup)


def check_purge_status(status, node, began, ended, history):
    if status is None:
        causes.check_node_was_down(node, began, ended, history)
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


def _check_unsatisfiable(request, response):
    resource, size = request.resource, request.resource.size
    accepted = codings.accepted(request.fields.get("accept-encoding", ""))
    if resource.always_coded or (resource.coding and resource.coding in accepted):
        # A coded size differs from one edition to the next, and a 416 names no edition.
        size = int(response.fields.get("content-range", "/0").rpartition("/")[2])
    satisfiable = [span for span in request.spans if resolve(span, size)]
    require(request.spans and not satisfiable and not resource.includes, "a 416 is wrong")
    return "416"


def _check_page(request, response, history, setup):
    resource = request.resource
    require(response.status in (200, 206, 304), "the status is wrong")
    name = response.fields.get("x-page") or response.fields.get("etag", "")
    page = identify(resource, name, request, response, history)
    # The origin's answer to a HEAD does not show whether its HTML has ESI tags.
    is_unseen = request.method == "HEAD" and "; fwd=" in response.cache_status
    may_be_shell = setup.esi and resource.media == "text/html" and is_unseen
    if resource.includes or (may_be_shell and "etag" not in response.fields):
        is_whole = check_assembly(page, request, response, history, setup)
    else:
        check_fields(page, request, response, setup)
        _check_conditions(page, request, response)
        is_whole = check_representation(page, request, response, history, setup)
    if response.ending == "left":
        return "left"
    if not is_whole or response.ending == "broken":
        return causes.explain_break(page, response, history, setup)
    if request.method == "HEAD" and response.status == 200:
        return "HEAD"
    return "assembled" if resource.includes else str(response.status)


def _check_conditions(page, request, response):
    etag = response.fields.get("etag", "")
    if response.status == 304:
        require(_is_unchanged(page, etag, request.fields), "a 304 confirms another page")
    if response.status == 206:
        require(request.spans, "a range was not asked for")
        if condition := request.fields.get("if-range"):
            require(condition == etag and not etag.startswith("W/"), "If-Range was ignored")


def _is_unchanged(page, etag, asked):
    if "if-none-match" in asked:
        return asked["if-none-match"].removeprefix("W/") == etag.removeprefix("W/")
    # A client may know of a later edition than the cache, which is then not modified since.
    later = (Page(page.resource, page.edition + ahead) for ahead in range(1000))
    return any(each.last_modified == asked.get("if-modified-since") for each in later)
