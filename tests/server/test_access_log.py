import json
import re

import pytest

from tenure.config.errors import StartupError
from tenure.simulation.traces.trace import Trace
from tests.support.gateway import Gateway, wired
from tests.support.origin import Barrier
from tests.support.programs import require
from tests.support.waiting import eventually

AWKWARD = {"User-Agent": 'a" 200 "\\\t\xe9', "Authorization": "secret", "Cookie": "secret"}


async def test_combined_lines_are_escaped(tmp_path):
    path = tmp_path / "access.log"
    async with wired(access_log={"path": path}) as (gateway, _):
        await gateway.fetch('/a"b', AWKWARD)
        await gateway.fetch("/\x1b[2J")
    passed, rejected = path.read_text("ascii").splitlines()
    assert re.sub(r"\[\d\d/\w{3}/\d{4}(:\d\d){3} \+0000\]|\d+\.\d{3}$", "_", passed) == (
        r'127.0.0.1 - - _ "GET /a\x22b HTTP/1.1" 200 2 "-" "a\x22 200 \x22\x5C\x09\xE9" '
        "host=site.example publisher=site result=bypass duration=_"
    )
    assert r'"GET /\x1B[2J HTTP/1.1" 400 ' in rejected


async def test_json_lines_go_to_standard_output_by_default(capfd):
    async with wired(access_log={"format": "json"}) as (gateway, origin):
        origin.on("/left", barrier := Barrier())
        await gateway.fetch("/\xff", AWKWARD)
        async with gateway.client() as client:
            client.send("/left")
            await barrier.reached()
        await eventually(lambda: gateway.pool.health()[0].busy == 0)
    text = capfd.readouterr().out
    passed, left = map(json.loads, text.splitlines())
    assert (passed["target"], passed["user_agent"]) == ("/\xff", AWKWARD["User-Agent"])
    assert (passed["status"], passed["bytes"], left["status"]) == (200, 2, 499)
    assert "secret" not in text


@pytest.mark.parametrize("style", ["combined", "json"])
async def test_the_simulator_reads_the_log_back(tmp_path, style):
    path = tmp_path / "access.log"
    async with wired(access_log={"path": path, "format": style}) as (gateway, _):
        gateway.handler.ready["/page?a"] = b"ok"
        for host in ("one.example", "two.example", "one.example"):
            await gateway.fetch("/page?a", {"Host": host, **AWKWARD})
    with Trace(path.open("rb")) as trace:
        _, keys, sizes, publishers, _ = zip(*trace, strict=True)
    assert keys[0] == keys[2] != keys[1]
    assert (sizes, publishers) == ((2, 2, 2), ("site",) * 3)


async def test_a_rotated_file_is_opened_anew(tmp_path):
    path, rotated = tmp_path / "access.log", tmp_path / "access.log.1"
    async with wired(access_log={"path": path}) as (gateway, _):
        await gateway.fetch("/before")
        await eventually(path.read_text)
        path.rename(rotated)
        await gateway.fetch("/after")
    assert re.findall(r"GET (\S+)", rotated.read_text()) == ["/before"]
    assert re.findall(r"GET (\S+)", path.read_text()) == ["/after"]


async def test_a_full_disk_costs_lines_and_no_request():
    async with wired(access_log={"path": require("/dev/full")}) as (gateway, _):
        assert (await gateway.fetch()).status == 200
        await eventually(lambda: gateway.metrics.access_log_lost.labels().value == 1)


async def test_a_path_that_cannot_be_written_stops_the_start(tmp_path):
    gateway = Gateway([], access_log={"path": tmp_path / "absent" / "access.log"})
    with pytest.raises(StartupError, match=r"access_log\.path: cannot write to .*absent"):
        await gateway.listeners.start()


async def test_a_password_in_a_rejected_target_is_left_out(tmp_path):
    path = tmp_path / "access.log"
    async with wired(access_log={"path": path}) as (gateway, _):
        await gateway.fetch("http://ann:secret@site.example/a")
    assert '"GET http://site.example/a HTTP/1.1" 400 ' in path.read_text()
