"""Reads the tags and the cache groups (RFC 9875) by which a response can be purged.

A group is stored as a tag that also names its origin. That tag has a space, which no other has.
"""

import http_sf

from tenure.rules.messages import Request, Response

MOST_TAGS = 8192
TAG_FIELDS = (
    b"surrogate-key",
    b"cache-tag",
    b"cache-tags",
    b"purge-cache-tags",
    b"x-cache-tags",
    b"x-magento-tags",
    b"xkey",
)

_GROUPS = b"cache-groups"
_ALL_FIELDS = (*TAG_FIELDS, _GROUPS)
_DEFAULT_PORTS = {b"http": b":80", b"https": b":443"}


def tags_of(request: Request, response: Response) -> tuple[bytes, ...]:
    """Return the response's tags, and then those that stand for its groups."""
    headers = response.headers
    if headers.keys().isdisjoint(_ALL_FIELDS):
        return ()
    tags = split_tags(b" ".join(tag_lists(response)))
    return tuple(dict.fromkeys(tags + group_tags(request, headers.get(_GROUPS))))


def has_too_many_tags(request: Request, response: Response) -> bool:
    return len(tags_of(request, response)) > MOST_TAGS


def tag_lists(response: Response) -> list[bytes]:
    return [response.headers[name] for name in TAG_FIELDS if name in response.headers]


def split_tags(text: bytes) -> list[bytes]:
    """Some applications separate their tags with spaces, and others with commas."""
    return text.replace(b",", b" ").split()


def group_tags(request: Request, field: bytes | None) -> list[bytes]:
    """Return a tag for each group in a list of strings, at the request's origin.

    Groups are the same only within one scheme, host and port (RFC 9875 section 2.1).
    """
    if not field:
        return []
    try:
        members = http_sf.parse(field, tltype="list")
    except ValueError:  # RFC 9651 section 4.2
        return []
    assert isinstance(members, list)
    host = request.host.removesuffix(_DEFAULT_PORTS.get(request.scheme, b""))
    names = (member[0] for member in members if isinstance(member, tuple))
    return [
        b"%b://%b %b" % (request.scheme, host, name.encode()) for name in names if type(name) is str
    ]
