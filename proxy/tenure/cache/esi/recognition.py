"""Decides which responses are searched for ESI tags. No I/O.

Symfony marks its shells in Surrogate-Control, and Magento marks nothing. Of unmarked responses only
pages are searched, because an application escapes what visitors write in its HTML, but need not do
so in JSON, plain text or a download.
"""

import re

from tenure.rules.messages import Response
from tenure.rules.policy import Policy

_MARK = re.compile(rb'(?:^|[,;\s])content="?[^",]*?\bESI/1\.0', re.IGNORECASE)
_PAGE = re.compile(rb"(?:text/html|application/xhtml\+xml)\s*(?:;|\Z)", re.IGNORECASE)
_JSON = re.compile(rb'\s*+(?:\{\s*+"|\[\s*+[\[{"\d])')


def is_marked(response: Response) -> bool:
    return _MARK.search(response.headers.get(b"surrogate-control", b"")) is not None


def may_be_shell(response: Response, policy: Policy) -> bool:
    return policy.esi and response.status not in (204, 206, 304) and _qualifies(response, policy)


def is_part_of_shell(response: Response, policy: Policy) -> bool:
    """Whether an origin's answer to a range may be about a shell. Some do not show the type."""
    several = response.headers.get(b"content-type", b"").startswith(b"multipart/byteranges")
    return policy.esi and (several or response.status == 416 or _qualifies(response, policy))


def is_mislabelled(response: Response, text: bytes) -> bool:
    """PHP calls every response HTML unless it is told otherwise, even one that is JSON."""
    return _JSON.match(text) is not None and not is_marked(response)


def _qualifies(response: Response, policy: Policy) -> bool:
    headers = response.headers
    if is_marked(response):
        return True
    download = headers.get(b"content-disposition", b"").lower().startswith(b"attachment")
    is_page = _PAGE.match(headers.get(b"content-type", b"")) is not None
    return is_page and not (download or policy.esi_marked_only)
