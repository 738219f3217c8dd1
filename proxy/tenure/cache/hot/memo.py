"""Bounds the memory of the responses that hot URLs memoise for ordinary requests."""

from tenure.cache.hot.entry import HotUrl, MemoisedResponse, RequestKind
from tenure.rules.messages import size_of

_BUDGET = 4 * 2**20
_BYTES_PER_RESPONSE = 900


class ResponseMemo:
    """A response lasts a second at most, so little is lost when all are forgotten at once."""

    def __init__(self) -> None:
        self._holders: list[dict[RequestKind, MemoisedResponse]] = []
        self._weight = 0

    def keep(self, url: HotUrl, kind: RequestKind, memoised: MemoisedResponse) -> None:
        if self._weight >= _BUDGET:
            self.clear()
        values = kind if isinstance(kind, tuple) else (kind,)
        self._weight += sum(len(value) for value in values if isinstance(value, bytes))
        self._weight += size_of(memoised.response.head.fields) + _BYTES_PER_RESPONSE
        self._holders.append(url.responses)
        url.responses[kind] = memoised

    def clear(self) -> None:
        for responses in self._holders:
            responses.clear()
        self._holders.clear()
        self._weight = 0
