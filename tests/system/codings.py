"""Content codings, as the origin applies them and the checker removes them."""

import gzip
import zlib

import brotli
import zstandard

CODINGS = ("gzip", "br", "zstd")


def encode(coding, body):
    return {
        "": lambda: body,
        "gzip": lambda: gzip.compress(body, 1, mtime=0),
        "br": lambda: brotli.compress(body, quality=0),
        "zstd": lambda: zstandard.compress(body, 1),
    }[coding]()


def decode(coding, content):
    """Returns as much as can be decoded, and whether the coding has ended. Raises ValueError."""
    if not coding:
        return content, True
    try:
        if coding == "br":
            decoder = brotli.Decompressor()
            return decoder.process(content), decoder.is_finished()
        decoder = {
            "gzip": lambda: zlib.decompressobj(16 + zlib.MAX_WBITS),
            "zstd": lambda: zstandard.ZstdDecompressor().decompressobj(),
        }[coding]()
        body = decoder.decompress(content)
    except (KeyError, brotli.error, zlib.error, zstandard.ZstdError) as error:
        raise ValueError(repr(error)) from None
    if decoder.unused_data:
        raise ValueError("bytes follow the end of the coding")
    return body, decoder.eof


def accepted(field):
    """The codings that an Accept-Encoding allows. The visitors write a refusal only as `q=0`."""
    members = [member.strip() for member in field.split(",")]
    return {member.partition(";")[0] for member in members if not member.endswith(";q=0")} | {""}
