"""Message heads for the tests of the rules, written as field lines."""

from email.utils import formatdate

from tenure.rules.messages import Request, Response, index_fields

NOW = 1_800_000_000.0


def date(offset=0):
    return formatdate(NOW + offset, usegmt=True)


def fields(lines):
    pairs = (line.partition(":") for line in lines)
    return [(name.encode(), value.strip().encode("latin-1")) for name, _, value in pairs]


def request(*lines, method="GET", target="/", host="site.test", client="192.0.2.1"):
    pairs = fields(lines)
    head = (method.encode(), target.encode(), pairs, index_fields(pairs), host.encode())
    return Request(*head, client=client)


def response(*lines, status=200):
    return Response(status, b"Reason", fields(lines))
