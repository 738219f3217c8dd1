"""What readers do. Each method is one visit."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from tests.system.client import Client
from tests.system.http2_client import Http2Client
from tests.system.messages import Request
from tests.system.origin import AUTHENTICATE, NEGOTIATE, login_token
from tests.system.pages import ANONYMOUS, MIB
from tests.system.requests import PAUSES, USERS

_SWEEPERS = 4


class Readers:
    def __init__(self, visitors):
        self._visitors, self._plan, self._report = visitors, visitors.plan, visitors.report
        self._client, self._send, self._requests = visitors.client, visitors.send, visitors.requests
        self._visits = itertools.count()

    def read(self, chance):
        """A few requests on one connection, at one pace."""
        pace = chance.choices(list(PAUSES), (30, 6, 1, 6))[0]
        with self._client(chance, kind=Client, small_buffer=pace != "fast") as client:
            for _ in range(chance.randint(1, 8) if pace == "fast" else 1):
                request = self._requests.any(chance, pace)
                self._report.count(f"client: {pace}")
                # A request that is like the last one finds what that one prepared.
                for _ in range(chance.choice((1, 1, 3)) if pace == "fast" else 1):
                    if self._send(client, request).status is None:
                        return

    def browse(self, chance):
        """Several streams at once, of any users and paces, as a balancer sends them."""
        is_narrow = chance.random() < 0.6
        with self._client(chance, kind=Http2Client, small_buffer=is_narrow) as client:
            for _ in range(chance.randint(1, 4)):
                paces = chance.choices(list(PAUSES), (70, 6, 1, 10), k=chance.randint(2, 6))
                requests = [self._requests.any(chance, pace) for pace in paces]
                responses = client.send_together(requests)
                for request, response in zip(requests, responses, strict=True):
                    self._visitors.judge(request, response)
                self._report.count(*(f"stream: {pace}" for pace in paces))
                time.sleep(chance.uniform(0, 0.05))
            self._report.count(*["stream: GOAWAY"] * client.goaways)

    def read_still(self, chance):
        with self._client(chance) as client:
            for resource in chance.sample(self._plan.still, 3):
                self._send(client, self._still_request(resource, chance))

    def sign_in(self, chance):
        """A login that the origin binds to its connection, and then a stranger's request."""
        user, scheme = chance.choice(USERS), chance.choice(("NTLM", "Negotiate"))
        steps = (
            (ANONYMOUS, {"authorization": f"{scheme} {login_token(NEGOTIATE)}"}),
            (user, {"authorization": f"{scheme} {login_token(AUTHENTICATE, user)}"}),
            (user, {}),
            (user, {}),
        )
        visit = {"x-visit": next(self._visits)}
        with self._client(chance, kind=Client) as client:
            for who, fields in steps:
                resource = chance.choice(self._plan.logins)
                self._send(client, Request(resource, user=who, fields=visit | fields))
                if not client.is_connected:
                    break
            self._report.count("client: login")
            with self._client(chance) as stranger:
                self._send(stranger, Request(chance.choice(self._plan.logins)))

    def sweep(self, chance):
        """Reads every resource that is quick to fetch. A fragment is read within its shells."""
        fragments = {part for each in self._plan.edited for part in each.parts[1:]}
        requests = [
            self._requests.plain(each, chance)
            for each in self._plan.edited
            if each.size < 2 * MIB and each.delay < 0.1 and each not in fragments
        ]

        def read_all(client, share):
            with client:
                for request in share:
                    self._send(client, request)

        clients = [self._client(chance) for _ in range(_SWEEPERS)]
        shares = [requests[start::_SWEEPERS] for start in range(_SWEEPERS)]
        with ThreadPoolExecutor(_SWEEPERS) as threads:
            list(threads.map(read_all, clients, shares))

    def still_objects_hit(self):
        nodes, responses = self._visitors.nodes, []
        for node, scheme in itertools.product(nodes, self._plan.setup.client_schemes):
            with Client(node, scheme) as client:
                responses += [self._send(client, Request(each)) for each in self._plan.still]
        return all("; hit" in response.cache_status for response in responses)

    def _still_request(self, resource, chance):
        """The origin reports a request that has this field, if the cache has been warm since."""
        request = self._requests.plain(resource, chance)
        if (since := self._visitors.history.warm_since) is None:
            return request
        self._report.count("client: must not reach the origin")
        return replace(request, fields=request.fields | {"x-warm-since": since})
