"""Looking at the processes that a test has started."""

import os
import subprocess


def _listing(*options):
    return subprocess.run(["ps", "-ww", *options], capture_output=True, text=True).stdout


def is_running(pid):
    state = _listing("-o", "stat=", "-p", str(pid)).strip()
    return bool(state) and not state.startswith("Z")


def children_of(parent, named=""):
    rows = (line.split(None, 2) for line in _listing("-A", "-o", "pid=,ppid=,args=").splitlines())
    return [int(pid) for pid, ppid, command in rows if int(ppid) == parent and named in command]


def send_signal(pids, number):
    for pid in pids:
        os.kill(pid, number)
