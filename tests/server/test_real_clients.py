"""curl, nghttp, Node, Chromium and a WebSocket library, through the proxy to an aiohttp site."""

import asyncio
import os
import random
import signal
from collections import Counter

import pytest
from aiohttp import web
from websockets.asyncio.client import connect

from tests.support.certificates import Authority
from tests.support.programs import require

LARGE = random.Random(0).randbytes(2 * 2**20)
PAGE = """<!doctype html><script type="module">
import {word} from "/module.js";
const first = (source, open) => new Promise((resolve, reject) => {
  source.onopen = open;
  source.onmessage = event => resolve(event.data);
  source.onerror = reject;
});
const socket = new WebSocket(`${location.origin.replace("http", "ws")}/socket`);
const seen = [
  word,
  await first(socket, () => socket.send("socket")),
  await first(new EventSource("/events")),
  await (await fetch("/echo", {method: "PUT", body: "echo"})).text(),
  (await fetch("/module.js", {cache: "no-store"})).headers.get("Cache-Status").split("; ")[0],
  performance.getEntriesByType("navigation")[0].nextHopProtocol,
].join(" ");
await fetch("/report", {method: "POST", body: seen});
</script>"""
NODE_CLIENT = """
const ca = require("node:fs").readFileSync(process.argv[2]);
const session = require("node:http2").connect(process.argv[1], {ca});
const ask = (headers, body) => new Promise((resolve, reject) => {
  const stream = session.request(headers).on("error", reject);
  stream.on("response", async head => resolve([head, Buffer.concat(await stream.toArray())]));
  if (body) stream.end(body);
});
(async () => {
  const sent = require("node:crypto").randomBytes(1 << 20);
  const echo = () => ask({":method": "PUT", ":path": "/echo"}, sent);
  const echoes = await Promise.all([echo(), echo(), echo()]);
  const [head, part] = await ask({":path": "/module.js", range: "bytes=0-5"});
  console.log(echoes.every(([, body]) => body.equals(sent)), head[":status"], part.toString());
  session.close();
})();
"""


class Site:
    def __init__(self):
        self.requests = Counter()
        self.reports = asyncio.Queue()

    async def handle(self, request):
        self.requests[request.path] += 1
        match request.path:
            case "/":
                return web.Response(text=PAGE, content_type="text/html")
            case "/module.js":
                return self._module()
            case "/socket":
                return await self._socket(request)
            case "/events":
                return await self._events(request)
            case "/report":
                self.reports.put_nowait(await request.text())
        return web.Response(body=await request.content.read())

    def _module(self):
        headers = {"Cache-Control": "max-age=600", "Vary": "Accept-Encoding"}
        text = 'export const word = "module";'
        response = web.Response(text=text, content_type="text/javascript", headers=headers)
        response.enable_compression()
        return response

    async def _socket(self, request):
        socket = web.WebSocketResponse(protocols=["chat"])
        await socket.prepare(request)
        async for message in socket:
            send = socket.send_str if isinstance(message.data, str) else socket.send_bytes
            await send(message.data)
        return socket

    async def _events(self, request):
        stream = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await stream.prepare(request)
        await stream.write(b"data: event\n\n")
        await asyncio.Event().wait()


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
async def site():
    site = Site()
    runner = web.ServerRunner(web.Server(site.handle, handler_cancellation=True))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    site.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
    yield site
    await runner.cleanup()


@pytest.fixture
async def proxy(site, start_proxy, authority):
    tls = {"listen": "127.0.0.1:0", "certificates": [authority.issue("127.0.0.1")]}
    proxy = await start_proxy({"tls": tls, "publishers": {"site": {"origins": [site.url]}}})
    proxy.urls = {"http": proxy.url, "https": f"https://{proxy.worker.listeners.addresses[1]}"}
    return proxy


async def run(program, *arguments, sent=None):
    process = await asyncio.create_subprocess_exec(
        require(program), *arguments, stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE
    )
    output, _ = await process.communicate(sent)
    assert process.returncode == 0
    return output


@pytest.mark.parametrize(
    ("scheme", "option", "version"),
    [
        ("http", "--http2", b"1.1"),  # It asks for an upgrade, which is ignored.
        ("http", "--http2-prior-knowledge", b"2"),
        ("https", "--http1.1", b"1.1"),
        ("https", "--http2", b"2"),
    ],
)
async def test_curl(proxy, site, authority, scheme, option, version):
    def curl(path, *options, sent=None):
        usual = ("-qsSf", "--noproxy", "*", "--cacert", authority.path, option)
        return run("curl", *usual, *options, proxy.urls[scheme] + path, sent=sent)

    assert b'"module"' in await curl("/module.js", "--compressed")
    await proxy.settle()
    head = await curl("/module.js", "--compressed", "--head")
    assert head.startswith(b"HTTP/%b 200" % version)
    assert b"cache-status: tenure; hit" in head.lower()
    assert site.requests["/module.js"] == 1
    assert await curl("/echo", "--data", "a=1") == b"a=1"
    assert await curl("/echo", "--http1.0", "--no-alpn", "--data", "a=1") == b"a=1"
    assert await curl("/echo", "--upload-file", "-", sent=LARGE) == LARGE


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_nghttp_and_h2load(proxy, site, tmp_path, scheme):
    url, upload = proxy.urls[scheme], tmp_path / "upload"
    upload.write_bytes(LARGE)
    options = ("--no-verify-peer", "--continuation", "--padding=99", "--window-bits=12")
    assert await run("nghttp", *options, f"--data={upload}", f"{url}/echo") == LARGE
    report = await run("h2load", "-n1000", "-c2", "-m50", f"{url}/module.js")
    assert b"1000 succeeded" in report
    assert b"1000 2xx" in report
    assert site.requests["/module.js"] == 1


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_node(proxy, authority, scheme):
    output = await run("node", "-e", NODE_CLIENT, proxy.urls[scheme], authority.path)
    assert output == b"true 206 export\n"


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_a_websocket_client(proxy, authority, scheme):
    url = proxy.urls[scheme].replace("http", "ws") + "/socket"
    tls = authority.client_context() if scheme == "https" else None
    async with connect(url, ssl=tls, subprotocols=["chat"], max_size=None, proxy=None) as socket:
        assert socket.subprotocol == "chat"
        for message in ("text", LARGE):
            await socket.send(message)
            assert await socket.recv() == message
        await (await socket.ping())
    assert socket.close_code == 1000


@pytest.mark.parametrize(("scheme", "protocol"), [("http", "http/1.1"), ("https", "h2")])
async def test_chromium(proxy, site, tmp_path, scheme, protocol):
    browser = await asyncio.create_subprocess_exec(
        *(require("chromium"), "--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server"),
        *("--disable-background-networking", "--disable-component-update", "--no-first-run"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--ignore-certificate-errors",
        proxy.urls[scheme],
        stdout=asyncio.subprocess.DEVNULL,
        stderr=asyncio.subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        report = await asyncio.wait_for(site.reports.get(), 60)
    finally:
        os.killpg(browser.pid, signal.SIGKILL)
        await browser.wait()
    assert report == f"module socket event echo Tenure {protocol}"
