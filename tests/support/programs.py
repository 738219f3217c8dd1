"""Outside programs and files that some tests need."""

import os
import shutil
from pathlib import Path

import pytest

from benchmarks.servers import free_ports


def missing(reason):
    """Skip on a developer's machine. CI installs everything, so there it is a failure."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def require(name):
    """Return the path of a program, or of a file or folder if `name` is absolute."""
    if Path(name).is_absolute():
        found = str(name) if Path(name).exists() else None
    else:
        found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    return found or missing(f"{name} is not installed")


def free_port():
    return free_ports(1)[0]
