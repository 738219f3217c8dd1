"""Tells purges on the clients' port from the requests that are meant for an origin."""

from tenure.config.settings import Settings
from tenure.rules.messages import Request
from tenure.rules.purge_senders import is_from_browser
from tenure.rules.routing import Router


class PurgeDetector:
    """Without `purge.allow` only PURGE is ours, since the origin may be a cache that takes BAN."""

    def __init__(self, settings: Settings, router: Router) -> None:
        self._allowed = settings.purge.allow
        self._router = router
        self._get_paths = {
            name: path.encode()
            for name, publisher in settings.publishers.items()
            if self._allowed and (path := publisher.purge.get_path)
        }
        self.get_paths = tuple(set(self._get_paths.values()))
        """A GET under these paths may be a purge, so the hot tier must not answer it."""

    def is_purge(self, request: Request) -> bool:
        method = request.method
        if method == b"GET":
            return request.target.startswith(self.get_paths) and self._is_purge_by_get(request)
        if not self._allowed:
            return method == b"PURGE"
        # This takes in the methods that we do not know, so that they are refused.
        return b"PURGE" in method or method.endswith(b"BAN")

    def after_purge_path(self, request: Request) -> bytes | None:
        """Return what follows the purge path, if that is the path of the publisher which has it."""
        for path in self.get_paths:
            if request.target.startswith(path):
                target = request.target[len(path) - 1 :]
                if self._get_paths.get(self._router.route(request.host, target) or "") == path:
                    return target
        return None

    def _is_purge_by_get(self, request: Request) -> bool:
        """From a browser it is an ordinary request, because the site may have such a page."""
        return not is_from_browser(request) and self.after_purge_path(request) is not None
