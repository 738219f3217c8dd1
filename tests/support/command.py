"""The `tenure` command, run in this process."""

import os

import pytest

from tenure.cli.main import main


@pytest.fixture
def tenure(capsys, monkeypatch):
    """`tenure(*arguments)` returns the exit status, the output and the error output."""
    for name in [name for name in os.environ if name.startswith("TENURE_")]:
        monkeypatch.delenv(name)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return ending.value.code, *capsys.readouterr()

    return run
