"""Decides which responses are searched for ESI tags. No I/O.

Symfony marks its shells in Surrogate-Control, and Magento marks nothing. Of unmarked responses only
markup is searched, because an application escapes what visitors write in its HTML and XML, but need
not do so in JSON, plain text, an image or a download.
"""

import re

from tenure.rules.messages import Response
from tenure.rules.policy import Policy

_MARK = re.compile(rb'(?:^|[,;\s])content="?[^",]*?\bESI/1\.0', re.IGNORECASE)
_PAGE = re.compile(rb"(?:text/html|application/xhtml\+xml)\s*(?:;|\Z)", re.IGNORECASE)
_XML_OR_UNTYPED = re.compile(
    rb"(?:(?:text|application)/(?:[\w.-]+\+)?xml)?\s*(?:;|\Z)", re.IGNORECASE
)
_MARKUP = re.compile(rb"(?:\xef\xbb\xbf)?\s*+<")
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
    """Whether the body is no markup after all. By default, PHP calls even JSON `text/html`."""
    if is_marked(response):
        return False
    is_page = _PAGE.match(response.headers.get(b"content-type", b""))
    return _JSON.match(text) is not None if is_page else _MARKUP.match(text) is None


def _qualifies(response: Response, policy: Policy) -> bool:
    headers = response.headers
    if is_marked(response):
        return True
    download = headers.get(b"content-disposition", b"").lower().startswith(b"attachment")
    content_type = headers.get(b"content-type", b"")
    is_markup = bool(_PAGE.match(content_type) or _XML_OR_UNTYPED.match(content_type))
    return is_markup and not (download or policy.esi_marked_only)
