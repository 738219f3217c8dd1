import subprocess
import sys
from pathlib import Path

from tests.deploy.files import DEPLOY, ROOT, dockerfile
from tests.support.programs import require


def test_hadolint_finds_nothing():
    hadolint = require(str(Path(sys.executable).with_name("hadolint")))
    done = subprocess.run([hadolint, DEPLOY / "Dockerfile"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")


def test_the_image_runs_as_a_numbered_user_other_than_root():
    assert all(int(number) > 0 for number in dockerfile()["USER"].split(":"))


def test_the_build_context_is_exactly_what_is_copied():
    lines = (DEPLOY / "Dockerfile").read_text().splitlines()
    copies = [line.split()[1:-1] for line in lines if line.startswith("COPY") and "--" not in line]
    copied = {name for names in copies for name in names}
    patterns = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in patterns
    assert copied == {pattern[1:] for pattern in patterns if pattern.startswith("!")}
    assert all((ROOT / name).exists() for name in copied)
