import re
import signal
import subprocess
import sys
from pathlib import Path

import aiohttp
import pytest

from tenure.config.server import ClientSettings
from tests.deploy.files import DEPLOY
from tests.support.programs import free_port, require
from tests.support.waiting import eventually


@pytest.fixture
def unit(tmp_path):
    """The unit, with the paths of this installation."""
    text = (DEPLOY / "systemd/tenure.service").read_text()
    text = text.replace("/opt/tenure/bin", str(Path(sys.executable).parent))
    file = tmp_path / "tenure.service"
    file.write_text(text.replace("/etc/tenure", str(tmp_path)))
    return file


def values(unit, key):
    return re.findall(rf"^{key}=(.*)$", unit.read_text(), re.MULTILINE)


def analyse(*arguments):
    done = subprocess.run([require("systemd-analyze"), *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_systemd_has_no_complaint(unit):
    status, output = analyse("verify", unit)
    # An unknown key is only a warning. Other units on this machine may draw some too.
    assert (status, "tenure.service" in output) == (0, False), output


def test_exposure_is_at_most_two_out_of_ten(unit):
    status, output = analyse("security", "--offline=true", "--threshold=20", unit)
    assert status == 0, output


def test_a_stop_leaves_time_for_the_drain(unit):
    assert int(*values(unit, "TimeoutStopSec")) > ClientSettings().drain_timeout + 10


async def test_its_commands_start_reload_and_stop_the_proxy(unit, tmp_path):
    admin = f"127.0.0.1:{free_port()}"

    def configure(capacity):
        (tmp_path / "tenure.yaml").write_text(
            f"listen: 127.0.0.1:0\nadmin: {{listen: {admin}}}\ncache: {{capacity: {capacity}}}\n"
            f"publishers: {{site: {{origins: ['http://127.0.0.1:{free_port()}']}}}}\n"
        )

    def reload():
        commands = " && ".join(values(unit, "ExecReload"))
        return subprocess.run(commands, shell=True, env={"MAINPID": str(process.pid)}).returncode

    async def has_capacity(amount):
        try:
            async with aiohttp.request("GET", f"http://{admin}/metrics") as response:
                return f"\ntenure_capacity_bytes {amount}.0\n" in await response.text()
        except aiohttp.ClientError:
            return False

    configure(100_000)
    (start,) = values(unit, "ExecStart")
    with subprocess.Popen(start.split(), env={"STATE_DIRECTORY": str(tmp_path)}) as process:
        try:
            await eventually(lambda: has_capacity(100_000))
            configure("plenty")
            assert reload() != 0
            configure(200_000)
            assert reload() == 0
            await eventually(lambda: has_capacity(200_000))
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0
