"""Finds the cause of an error, a broken transfer or a missing response. Each must have one."""

from tests.system.checker.violation import Violation, require
from tests.system.pages import CHUNK_SIZE

# A request may join a fetch whose origin has died before Tenure has read to the end of it.
_NEWS_OF_A_DEATH = 5.0


def died_lately(resource, response, history):
    return history.died(resource, response.began - _NEWS_OF_A_DEATH, response.ended)


def check_node_was_down(node, began, ended, history):
    was_down = any(history.during(kind, node, began, ended) for kind in ("killed", "stopped"))
    require(was_down, "a request got no response")


def explain_silence(response, history):
    times = (response.node, response.connected, response.ended)
    check_node_was_down(*times, history)
    was_killed = history.during("killed", *times)
    require(was_killed or not response.is_owed, "a stream was dropped without a GOAWAY")
    return "unanswered, as the node was down"


def explain_error(request, response, history):
    died = any(died_lately(part, response, history) for part in request.resource.parts)
    require(died and response.status == 502, "an error has no cause")
    return "error, as the origin died"


def explain_break(page, response, history, setup):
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
    if may_resume and history.died(resource, response.began, response.ended):
        return "broken, as the origin died"
    for fragment in resource.parts[1:]:
        if died_lately(fragment, response, history):
            return "broken, as a fragment's origin died"
    raise Violation("a body was cut without a cause", "")
