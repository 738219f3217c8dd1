"""Headless Chromium, driven over its DevTools protocol. It can resolve no name."""

import asyncio
import base64
import contextlib
import itertools
import json
import os
import re
import signal

from websockets.asyncio.client import connect

from tests.support.programs import require
from tests.support.waiting import eventually


class Page:
    def __init__(self, socket):
        self.events = []
        self._socket = socket
        self._numbers = itertools.count()
        self._session = {}

    async def attach(self):
        target = await self.send("Target.createTarget", url="about:blank")
        self._session = await self.send("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Log", "Network"):
            await self.send(f"{domain}.enable")

    async def send(self, method, **params):
        number = next(self._numbers)
        command = {"id": number, "method": method, "params": params, **self._session}
        await self._socket.send(json.dumps(command))
        while (message := json.loads(await self._socket.recv())).get("id") != number:
            self.events.append(message)
        return message["result"]

    async def open(self, url):
        await self.send("Page.navigate", url=url)

    async def value(self, expression):
        answer = await self.send("Runtime.evaluate", expression=expression, returnByValue=True)
        return answer["result"].get("value")

    async def texts(self, selector):
        """Of the matching elements that can be seen."""
        nodes = f"[...document.querySelectorAll({selector!r})]"
        return await self.value(f"{nodes}.filter(n => n.checkVisibility()).map(n => n.textContent)")

    async def shows(self, selector, text=""):
        async def found():
            return [each for each in await self.texts(selector) or () if text in each]

        return await eventually(found)

    async def type(self, selector, text):
        await self.value(f"(n => (n.focus(), n.select()))(document.querySelector({selector!r}))")
        await self.send("Input.insertText", text=text)

    async def click(self, selector):
        await self.value(f"document.querySelector({selector!r}).click()")

    async def prefer(self, scheme):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        await self.send("Emulation.setEmulatedMedia", features=features)

    async def screenshot(self):
        return base64.b64decode((await self.send("Page.captureScreenshot"))["data"])

    def _of(self, method):
        return [each["params"] for each in self.events if each.get("method") == method]

    @property
    def requested(self):
        return [each["request"]["url"] for each in self._of("Network.requestWillBeSent")]

    @property
    def complaints(self):
        """Exceptions, and breaches of the page's policy."""
        entries = [each["entry"] for each in self._of("Log.entryAdded")]
        breaches = [each for each in entries if each["source"] in ("security", "javascript")]
        return self._of("Runtime.exceptionThrown") + breaches


@contextlib.asynccontextmanager
async def browser(folder):
    process = await asyncio.create_subprocess_exec(
        *(require("chromium"), "--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server"),
        *("--disable-background-networking", "--disable-component-update", "--no-first-run"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *(f"--user-data-dir={folder}", "--remote-debugging-port=0", "about:blank"),
        stdout=asyncio.subprocess.DEVNULL,
        stderr=asyncio.subprocess.DEVNULL,
        start_new_session=True,
    )
    note = folder / "DevToolsActivePort"
    try:
        address = await eventually(
            lambda: note.exists() and re.fullmatch(r"(\d+)\n(\S+)\s*", note.read_text()), 60
        )
        url = f"ws://127.0.0.1:{address[1]}{address[2]}"
        async with connect(url, max_size=None, max_queue=None, proxy=None) as socket:
            page = Page(socket)
            await page.attach()
            yield page
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        await process.wait()
