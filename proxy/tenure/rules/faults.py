"""The names under which faults on either side of the proxy are counted and reported."""

from enum import StrEnum


class OriginFault(StrEnum):
    """Why an origin gave no usable response."""

    UNREACHABLE = "unreachable"
    TLS = "tls"
    CONNECT_TIMEOUT = "connect_timeout"
    TIMEOUT = "timeout"
    CLOSED = "closed"
    INVALID = "invalid_response"
    BUSY = "busy"
    """Every origin stayed at its connection limit, or the queue for them was full."""


class ClientFault(StrEnum):
    """Why a request was rejected, or a connection dropped."""

    MALFORMED = "malformed"
    FRAMING = "ambiguous_framing"
    UNSUPPORTED = "unsupported"
    TOO_LARGE = "too_large"
    TOO_SLOW = "too_slow"
    TOO_MANY_CONNECTIONS = "too_many_connections"
    HTTP2_LIMIT = "http2_limit"
    LOOP = "loop"
    TLS = "tls"
    PROXY_PROTOCOL = "proxy_protocol"


class RejectedError(Exception):
    """A request that is not passed on. The message is shown to the client."""

    def __init__(self, status: int, fault: ClientFault, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.fault = fault
