"""Logins that belong to a connection: NTLM and Negotiate."""

import asyncio
import base64
import struct

import pytest

from tenure.config.settings import Settings
from tests.support.client import Client, fetch
from tests.support.gateway import Gateway
from tests.support.origin import Barrier, Origin, reply
from tests.support.programs import require
from tests.support.site import FRESH
from tests.support.waiting import eventually

PUBLIC = {"Cache-Control": "public, max-age=60"}


class Intranet(Origin):
    """`SCHEME hello` gets a challenge, and `SCHEME NAME` after it logs the connection in."""

    def __init__(self):
        super().__init__(self.answer)
        self.challenged, self.users = set(), {}

    def answer(self, request):
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if token == "hello":
            self.challenged.add(request.connection)
            return reply(b"go on", {"WWW-Authenticate": f"{scheme} challenge"}, status=401)
        if token and request.connection in self.challenged:
            self.users[request.connection] = token
        if user := self.users.get(request.connection):
            return reply(user.encode(), PUBLIC)
        return reply(b"who?", {"WWW-Authenticate": 'Basic realm="a", Negotiate, NTLM'}, status=401)


async def log_in(client, name, scheme="NTLM", headers=None, **more):
    for token, status in (("hello", 401), (name, 200)):
        fields = {"Authorization": f"{scheme} {token}", **(headers or {})}
        assert (await client.request("/", fields, **more)).status == status


@pytest.fixture
async def origin():
    async with Intranet() as origin:
        yield origin


@pytest.fixture
async def proxy(start_proxy, origin):
    return await start_proxy({"publishers": {"site": {"origins": [origin.url]}}})


@pytest.mark.parametrize("scheme", ["NTLM", "ntlm", "Negotiate", "NEGOTIATE", "Kerberos"])
async def test_a_login_holds_for_its_connection_and_for_no_other(proxy, origin, scheme):
    async with Client(proxy.port) as ann, Client(proxy.port) as bob:
        assert (await ann.request()).status == 401
        await log_in(ann, "ann", scheme)
        await log_in(bob, "bob", scheme)
        for _ in range(3):
            assert [(await each.request()).body for each in (ann, bob)] == [b"ann", b"bob"]
            assert (await fetch(proxy.port)).status == 401
            await proxy.settle()
        assert not proxy.stored()
    await eventually(lambda: not origin.open_connections)


async def test_a_login_outlasts_every_kind_of_request(proxy, origin):
    async with Client(proxy.port) as client:
        await log_in(client, "ann", method="HEAD")
        assert (await client.request(method="POST", body=b"content")).body == b"ann"
        assert (await client.request(method="DELETE")).body == b"ann"
        assert (await client.request()).body == b"ann"
    assert origin.connections == 1


async def test_a_login_outlasts_a_challenge_that_comes_before_the_end_of_an_upload(proxy, origin):
    origin.on("/", [origin.answer, lambda request: request.read_body()], read_body=False)
    async with Client(proxy.port) as client:
        client.send("/", {"Authorization": "NTLM hello", "Content-Length": 4}, method="PUT")
        client.write(b"ha")
        await eventually(lambda: proxy.metrics.origin_responses.labels("site", "4xx").value)
        client.write(b"lf")
        assert (await client.response()).status == 401
        assert (await client.request("/", {"Authorization": "NTLM ann"})).body == b"ann"


async def test_a_user_is_not_answered_from_the_cache_or_from_a_shared_fetch(proxy, origin):
    origin.on("/page", reply(b"guest", FRESH), origin.answer)
    origin.on("/slow", [barrier := Barrier(), reply(b"guest", FRESH)], origin.answer)
    while not any(url.responses for url in proxy.worker.handler.hot.index.urls.values()):
        assert (await fetch(proxy.port, "/page")).body == b"guest"
        await proxy.settle()
    async with Client(proxy.port) as ann, Client(proxy.port) as guest:
        await log_in(ann, "ann")
        guest.send("/slow")
        await barrier.reached()
        assert [(await ann.request(path)).body for path in ("/page", "/slow")] == [b"ann"] * 2
        barrier.open()
        assert (await guest.response()).body == (await guest.request("/page")).body == b"guest"


async def test_a_login_outlasts_a_reload_that_replaces_the_pool(proxy, origin):
    async with Client(proxy.port) as client:
        await log_in(client, "ann")
        site = {"origins": [origin.url], "proxy": {"max_connections": 7}}
        settings = Settings.model_validate({"publishers": {"site": site}})
        pools = proxy.worker._pools
        pools.switch_to(settings, pools.prepare(settings))
        proxy.worker.handler.reconfigure(settings, pools.current)
        assert (await client.request()).body == b"ann"


async def test_a_login_stays_with_its_origin_until_that_closes_the_connection(origin):
    async with Intranet() as other, Gateway([origin, other]) as gateway, gateway.client() as client:
        await log_in(client, "ann")
        assert [(await client.request()).body for _ in range(4)] == [b"ann"] * 4
        await origin.stop()
        assert (await client.request()).status == 401
        await log_in(client, "ann")


async def test_a_login_ends_when_a_trusted_proxy_names_another_client(origin):
    ann, bob = {"X-Forwarded-For": "192.0.2.1"}, {"X-Forwarded-For": "192.0.2.2"}
    clients = {"trusted_proxies": ["127.0.0.1"]}
    async with Gateway([origin], clients=clients) as gateway, gateway.client() as balancer:
        await log_in(balancer, "ann", headers=ann)
        assert (await balancer.request("/", ann)).body == b"ann"
        assert [(await balancer.request("/", each)).status for each in (bob, ann)] == [401, 401]


@pytest.mark.parametrize("sign", [{"Persistent-Auth": "true"}, {"WWW-Authenticate": "ntlm abc"}])
async def test_a_connection_that_its_origin_may_have_bound_is_not_shared(sign):
    async with Origin(reply(headers=sign)) as origin, Gateway([origin]) as gateway:
        await gateway.fetch("/", {"Authorization": "Unheard-of abc"})
        await gateway.fetch()
        assert origin.connections == 2


async def test_curl_logs_in_by_ntlm(proxy, origin):
    challenge = base64.b64encode(b"NTLMSSP\0" + struct.pack("<I8xI16x", 2, 0x202)).decode()

    def answer(request):
        token = base64.b64decode(request.headers.get("authorization", "").removeprefix("NTLM "))
        if token[8:9] == b"\1":
            origin.challenged.add(request.connection)
            return reply(headers={"WWW-Authenticate": f"NTLM {challenge}"}, status=401)
        if b"ann" in token and request.connection in origin.challenged:
            origin.users[request.connection] = "ann"
        return reply(origin.users.get(request.connection, "nobody").encode(), PUBLIC)

    origin.on("/", answer)
    command = [require("curl"), "-s", "--noproxy", "*", "--ntlm", "-u", "ann:secret"]
    curl = await asyncio.create_subprocess_exec(
        *command, proxy.url, proxy.url, stdout=asyncio.subprocess.PIPE
    )
    assert (await curl.communicate())[0] == b"annann"
    assert (await fetch(proxy.port)).body == b"nobody"
