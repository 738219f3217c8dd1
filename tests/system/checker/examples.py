"""Right answers, which the checker's tests then spoil."""

from dataclasses import replace

from tests.system.checker.responses import check
from tests.system.checker.violation import Violation
from tests.system.history import History
from tests.system.messages import Response
from tests.system.plan import draw

SETUP = replace(draw(0).setup, compress="public", esi=True)


def answer(page, fields=None, **changes):
    """A field whose value is None is left out."""
    length = str(len(changes.get("body", page.body)))
    fields = page.fields | {"content-length": length, "x-serial": "7"} | (fields or {})
    fields = {name: value for name, value in fields.items() if value is not None}
    whole = Response(0, "http", 10, 10, 11, status=200, fields=fields, body=page.body)
    return replace(whole, **changes)


def judge(request, response, purges=None, setup=SETUP, **happened):
    """Returns the verdict or the broken promise. Every resource is at its second edition."""
    history = History(**happened)
    history.editions.update(dict.fromkeys(request.resource.parts, 2))
    history.purges.update(purges or {})
    try:
        return check(request, response, history, setup)
    except Violation as violation:
        return violation.args[0]
