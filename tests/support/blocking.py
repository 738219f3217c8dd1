"""An origin on blocking sockets, for tests that decide exactly how a connection ends."""

import contextlib
import socket
import struct
import threading


def notify(peer):
    """Send close_notify if there is TLS, and close without waiting for the other side's."""
    if hasattr(peer, "unwrap"):
        peer.settimeout(0.05)
        with contextlib.suppress(OSError):
            peer.unwrap()
    peer.close()


def die(peer):
    """What the kernel does for a process that is killed: a FIN, and no close_notify."""
    peer.close()


def reset(peer):
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    peer.close()


class BlockingOrigin:
    """Calls `answer(socket)` in a thread, after the head of each connection's first request."""

    def __init__(self, answer, tls=None):
        self.requests = 0
        self.finished = threading.Event()
        self._answer, self._tls = answer, tls
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                peer, _ = self._server.accept()
                threading.Thread(target=self._serve, args=(peer,), daemon=True).start()

    def _serve(self, peer):
        peer.settimeout(30)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            if self._tls:
                peer = self._tls.wrap_socket(peer, server_side=True)
            seen = b""
            while b"\r\n\r\n" not in seen and (more := peer.recv(4096)):
                seen += more
            self.requests += 1
            self._answer(peer)
        peer.close()
        self.finished.set()
