"""Pages for the tests of ESI and compression, and decoders that owe nothing to the proxy's."""

import gzip
import io
import random

import brotli
import zstandard

HTML = {"Content-Type": "text/html; charset=utf-8", "Cache-Control": "max-age=60"}
PRIVATE_HTML = {**HTML, "Cache-Control": "private"}

ENCODERS = {"gzip": gzip.compress, "br": lambda data: brotli.compress(data, quality=3)}
ENCODERS["zstd"] = zstandard.compress
_DECODERS = {
    None: bytes,
    "gzip": gzip.decompress,
    "br": brotli.decompress,
    "zstd": lambda data: zstandard.ZstdDecompressor().stream_reader(io.BytesIO(data)).read(),
}


def prose(size, seed=0):
    """Text that compresses about as well as a page does."""
    chance = random.Random(seed)
    words = [chance.randbytes(chance.randrange(1, 5)).hex().encode() for _ in range(200)]
    return b" ".join(chance.choices(words, k=size // 4))[:size]


def include(src, more=""):
    return f'<esi:include src="{src}" {more}/>'.encode()


def coding(response):
    return response.headers.get("content-encoding")


def text_of(response):
    return _DECODERS[coding(response)](response.body)


async def heat(site, target="/", headers=None):
    """Ask until the proxy answers without a task, and return that answer."""
    handler, tasks = site.proxy.worker.handler, []
    handle = handler.handle
    handler.handle = lambda exchange: tasks.append(exchange) or handle(exchange)
    try:
        for _ in range(50):
            tasks.clear()
            response = await site.get(target, headers)
            if not tasks:
                return response
            await site.settle()
    finally:
        del handler.handle
    raise AssertionError(f"{target} never became hot")
