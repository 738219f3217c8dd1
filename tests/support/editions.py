"""Pages that change when they are told to or are posted to, and ways to trouble their cache."""

import asyncio
import contextlib
import signal
from collections import Counter

from benchmarks import servers
from tests.support.origin import reply


class Editions:
    """A page's body is its path and its edition. Its tag is its path without the slash."""

    def __init__(self, origin, *paths, directives="public"):
        self._numbers = Counter()
        self._directives = directives
        for path in paths:
            origin.on(path, self._answer)

    def change(self, path):
        self._numbers[path] += 1

    def body(self, path):
        return f"{path} {self._numbers[path]}".encode()

    def _answer(self, request):
        path = request.target
        if request.method == "POST":
            self.change(path)
            return reply(status=204)
        fields = {
            "Cache-Control": f"max-age=600, {self._directives}",
            "ETag": f'"{self._numbers[path]}"',
            "Surrogate-Key": path[1:],
        }
        if request.headers.get("if-none-match") == fields["ETag"]:
            return reply(headers=fields, status=304)
        return reply(self.body(path), fields)


@contextlib.contextmanager
def frozen(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


async def serving_node(stack, origin, state_folder, *flags):
    """`tenure serve` in a process of its own, until the stack is closed."""
    config = (
        f"admin: {{state_file: '{state_folder}/overrides.json'}}\n"
        f"publishers: {{site: {{origins: ['{origin.url}']}}}}"
    )
    node = await asyncio.to_thread(stack.enter_context, servers.tenure(*flags, config=config))
    await asyncio.to_thread(node.wait_for_output, "Serving on")
    return node
