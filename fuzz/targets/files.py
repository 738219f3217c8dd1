"""What operators write, and the traces that they bring. Each is read, or refused with a reason."""

import bz2
import contextlib
import gzip
import io
import lzma
import math
import tempfile
from pathlib import Path

from fuzz.target import seeded
from tenure.config import units
from tenure.config.errors import ConfigError
from tenure.config.loading import load_settings
from tenure.simulation.traces.problems import TraceError
from tenure.simulation.traces.trace import Trace

_TABLE = b"time,key,size,publisher\n0.5,/a,100,news\n1,/b,-,blog\n"


@seeded(b"1.5GiB", b"1_000objects", b"1h30m", b"40%", b"1e3", b"[::1]:80", b"10.0.0.0/8")
def unit(data: bytes) -> None:
    text = data.decode(errors="surrogateescape")
    for parse in (units.parse_size, units.parse_duration, units.parse_ratio):
        with contextlib.suppress(ValueError):
            assert 0 <= parse(text) < math.inf
    for read in (units.Capacity.parse, units.Address.parse, units.parse_network):
        try:
            value = read(text)
        except ValueError:
            continue
        assert read(str(value)) == value


@seeded(
    b"cache: {capacity: 1GiB, utility: beta-fair, beta: 2}\nworkers: auto\npurge: {allow: '::1'}\n",
    b"classes:\n  a: &a {weight: 4}\n  b:\n    <<: *a\nredis: {url: 'redis://:b@c:1/0'}\n",
    b'publishers:\n  a:\n    hosts: ["*.a"]\n    paths: [/b]\n    origins: http://a:1\n'
    b"    min_share: 40%\n    caching:\n      rules:\n      - {path: /c*, ignore_query: d}\n",
)
def config_file(data: bytes) -> None:
    """Nothing is started, and no name is looked up."""
    with tempfile.NamedTemporaryFile(suffix=".yaml", buffering=0) as file:
        file.write(data)
        try:
            settings = load_settings(Path(file.name), variables={})
        except ConfigError as error:
            assert str(error)
            return
    settings.router()
    for publisher in settings.publishers.values():
        publisher.caching.policies()


@seeded(
    _TABLE,
    b'Date;Time;URL;Bytes\r\n31/01/2024;10:00:00;"/a";1.234,5\r\n',
    b'192.0.2.1 - - [20/Dec/2026:02:08:53 +0000] "GET /a HTTP/1.1" 200 1024 "-" "curl" host=a\n',
    b'{"time":"2026-12-20T02:08:53.1Z","target":"/a","status":200,"bytes":1,"duration":0.1}\n',
    b'{"ts":1.7e9,"request":{"host":"a","uri":"/a","method":"GET"},"size":1}\n',
    _TABLE.decode().encode("utf-16"),
    gzip.compress(_TABLE, mtime=0),
    bz2.compress(_TABLE),
    lzma.compress(_TABLE),
)
def trace_file(data: bytes) -> None:
    try:
        trace = Trace(io.BytesIO(data))
    except TraceError:
        return
    with trace:
        latest = 0.0
        for time, _, size, _, origin_seconds in trace:
            assert latest <= time < math.inf and size >= 1 and 0 <= origin_seconds < math.inf
            latest = time
        "".join([*trace.cautions(), *map(str, trace.skipped)]).encode()
