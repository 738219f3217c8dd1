"""Outside programs and files that some tests need."""

import os
import shutil
import socket
from pathlib import Path

import pytest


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
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
