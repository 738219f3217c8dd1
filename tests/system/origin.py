"""Serves the model on loopback, with a thread for each connection."""

import base64
import contextlib
import http.client
import itertools
import re
import socket
import socketserver
import ssl
import struct
import threading
import time
from email.utils import formatdate

from benchmarks.servers import HOST
from tests.system import codings
from tests.system.pages import ANONYMOUS, KIB, STILL_HOST, Page, resolve

STILL_FETCHES = "origin: requests for the still publisher"
_SIGNATURE = b"NTLMSSP\0"
NEGOTIATE, CHALLENGE, AUTHENTICATE = 1, 2, 3


def login_token(step, user=""):
    return base64.b64encode(_SIGNATURE + struct.pack("<I", step) + user.encode()).decode()


class Origin(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, plan, history, report, authority, folder):
        scheme, path = plan.setup.origin_scheme, str(folder / "origin.sock")
        self.is_unix = scheme == "unix"
        self.address_family = socket.AF_UNIX if self.is_unix else socket.AF_INET
        super().__init__(path if self.is_unix else (HOST, 0), _Connection)
        self.plan, self.history, self.report = plan, history, report
        self.resources = {resource.path: resource for resource in plan.resources}
        self.tls = authority.server_context(HOST) if scheme == "https" else None
        self.url = f"{scheme}://" + (path if self.is_unix else f"{HOST}:{self.server_address[1]}")
        self.serials = itertools.count()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def shutdown_request(self, request):
        """The default would send a FIN, where a connection is to end with a reset."""
        request.close()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        self._socket = self.request
        self._visit = None
        """The visit that began a login on this connection."""
        self._signed_in = None
        # Tenure may drop a connection at any time, as when a worker is killed.
        with contextlib.suppress(OSError, http.client.HTTPException):
            if not self.server.is_unix:
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.server.tls:
                self._socket = self.server.tls.wrap_socket(self._socket, server_side=True)
            with self._socket, self._socket.makefile("rb") as reader:
                ending = None
                while ending is None and (line := reader.readline()).endswith(b"\n"):
                    method, target, _ = line.decode().split()
                    asked = http.client.parse_headers(reader)
                    reader.read(int(asked.get("content-length", 0)))
                    path, _, query = target.partition("?")
                    ending = self._answer(method, self.server.resources[path], query, asked)
                self._end(ending)

    def _end(self, ending):
        if ending == "reset":
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        elif ending == "close" and self.server.tls:
            self._send_close_notify()

    def _send_close_notify(self):
        """Like nginx, this does not wait for the peer's."""
        self._socket.setblocking(False)
        with contextlib.suppress(ssl.SSLWantReadError):
            while True:
                try:
                    self._socket.unwrap()
                    return
                except ssl.SSLWantWriteError:
                    time.sleep(0.005)

    def _answer(self, method, resource, query, asked):
        """Returns how the connection is to end, or None to keep it."""
        history = self.server.history
        self._audit(resource, asked)
        if method == "POST":
            groups = {"cache-group-invalidation": asked["x-group"]} if "x-group" in asked else {}
            self._send_head(204, {"x-edition": history.edit(resource)} | groups)
            return None
        if resource.credentials == "connection" and (challenge := self._sign_in(asked)):
            self._send_head(401, {"www-authenticate": challenge, "content-length": 0})
            return None
        page = self._page(resource, query, asked)
        time.sleep(resource.delay / 2)
        status, fields, body = _select(page, asked)
        self.server.report.count(f"origin: status {status}")
        keeps_alive = self.server.plan.setup.origin_keeps_alive or self._visit is not None
        if status in (304, 416) or method == "HEAD":
            length = {} if status == 304 else {"content-length": len(body)}
            self._send_head(status, fields | length, keeps_alive)
            return None if keeps_alive else "close"
        return self._send(resource, status, fields, body, keeps_alive)

    def _audit(self, resource, asked):
        """Two promises can be checked only here."""
        if resource.host == STILL_HOST:
            self.server.report.count(STILL_FETCHES)
        if asked.get("x-warm-since") == str(self.server.history.warm_since):
            self.server.report.fail("a warm object was fetched", resource.path)
        if self._visit is not None and asked.get("x-visit") != self._visit:
            self.server.report.fail("another client used a login's connection", resource.path)

    def _sign_in(self, asked):
        """Returns a challenge, unless this connection has a user."""
        scheme, _, token = asked.get("authorization", "").partition(" ")
        message = base64.b64decode(token).removeprefix(_SIGNATURE)
        if message and message[0] == NEGOTIATE:
            self._visit = asked["x-visit"]
            return f"{scheme} {login_token(CHALLENGE)}"
        if message and message[0] == AUTHENTICATE and self._visit == asked["x-visit"]:
            self._signed_in = message[4:].decode()
        return None if self._signed_in else "NTLM"

    def _page(self, resource, query, asked):
        """Like many applications, it writes a tracker into the page and does not say so in Vary."""
        tracker = re.search(r"=(visitor\d+)", f"{query} {asked.get('cookie')}")
        is_accepted = resource.coding in codings.accepted(asked.get("accept-encoding", ""))
        return Page(
            resource,
            self.server.history.editions[resource],
            asked.get("x-variant", "") if resource.vary == "X-Variant" else "",
            self._user(resource, asked),
            tracker[1] if tracker else "",
            resource.coding if is_accepted or resource.always_coded else "",
        )

    def _user(self, resource, asked):
        session = re.search(r"session=(\w+)", asked.get("cookie", ""))
        return {
            None: None,
            "authorization": asked.get("authorization", "").removeprefix("Bearer "),
            "cookie": session and session[1],
            "connection": self._signed_in,
        }[resource.credentials] or ANONYMOUS

    def _send_head(self, status, fields, keeps_alive=True):
        fields = fields | {"date": formatdate(usegmt=True)}
        fields |= {} if keeps_alive else {"connection": "close"}
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        reason = http.client.responses[status]
        self._socket.sendall(f"HTTP/1.1 {status} {reason}\r\n{lines}\r\n".encode())

    def _send(self, resource, status, fields, body, keeps_alive):
        serial, framing = next(self.server.serials), resource.framing
        chance = self.server.plan.chance(f"response {serial}")
        keeps_alive = keeps_alive and framing != "close"
        ending = None if keeps_alive else "close"
        fields = fields | {"x-serial": serial}
        if framing == "length":
            fields["content-length"] = len(body)
        elif framing == "chunked":
            fields["transfer-encoding"] = "chunked"
        deaths = _visible_deaths(framing, self.server)
        dies = deaths and chance.random() < resource.death_rate
        if dies:
            ending = chance.choice(deaths)
            body = body[: chance.choice((0, len(body) - 1, chance.randrange(len(body))))]
            self.server.history.deaths[str(serial)] = (resource, time.monotonic())
        self.server.report.count(f"origin: {framing}, {f'dies by {ending}' if dies else 'whole'}")
        self._send_head(status, fields, keeps_alive)
        step = max(chance.choice((1000, 16 * KIB, 100 * KIB, len(body))), len(body) // 50, 1)
        starts = range(0, len(body), step)
        for start in starts:
            piece = body[start : start + step]
            chunked = framing == "chunked"
            self._socket.sendall(b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece)
            if resource.delay:
                time.sleep(resource.delay / 2 / len(starts))
        if framing == "chunked" and not dies:
            self._socket.sendall(b"0\r\n\r\n")
        return ending


def _visible_deaths(framing, origin):
    """`drop` is a FIN with no close_notify. An orderly close would make a short body look whole."""
    possible = {"reset": not origin.is_unix, "drop": origin.tls, "close": framing != "close"}
    return [death for death in possible if possible[death]]


def _select(page, asked):
    """The status, fields and body that answer a request's conditions and range."""
    fields, size = page.fields, len(page.body)
    if "if-none-match" in asked:
        unchanged = page.etag in asked["if-none-match"]
    else:
        unchanged = asked.get("if-modified-since") == page.last_modified
    if unchanged:
        return 304, {name: fields[name] for name in fields if not name.startswith("content-")}, b""
    wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", asked.get("range", ""))
    current = asked.get("if-range", page.etag) in (page.etag, page.last_modified)
    if not (wanted and current and page.resource.serves_ranges):
        return 200, fields, page.body
    span = resolve([int(number) if number else None for number in wanted.groups()], size)
    if span is None:
        return 416, {"content-range": f"bytes */{size}"}, b""
    first, last = span
    fields["content-range"] = f"bytes {first}-{last}/{size}"
    return 206, fields, page.body[first : last + 1]
