"""What happens to the nodes and the store while the visitors go on. The plan names these."""

import contextlib
import os
import signal
import subprocess
import sys
import time

from tests.system.origin import STILL_FETCHES
from tests.system.pages import MIB
from tests.system.stores import wait_until

_CROWD = 100
# It ends by itself, so that a test which is killed leaves no busy process behind.
_BUSY = "import time\nwhile time.process_time() < 20: pass"


def reload(run, chance):
    for node in run.nodes:
        node.config["cache"]["hot_tier"] = chance.choice((0, MIB, 64 * MIB))
        node.config["clients"] = {"idle_timeout": chance.randrange(75, 200)}
        node.write_config()
        if chance.random() < 0.5:
            node.process.send_signal(signal.SIGHUP)
        elif (answer := node.admin("POST", "/api/v1/reload"))[0] != 200:
            run.report.fail("a reload was refused", str(answer))
    time.sleep(0.5)


def overload(run, chance):
    """A crowd asks for warm objects, while every node shares one core with busy processes."""
    cores = os.sched_getaffinity(0)
    pids = [pid for node in run.nodes for pid in node.processes()]
    with contextlib.ExitStack() as stack:
        for _ in range(2):
            busy = stack.enter_context(subprocess.Popen([sys.executable, "-c", _BUSY]))
            stack.callback(busy.kill)
            os.sched_setaffinity(busy.pid, {min(cores)})
        for pid in pids:
            os.sched_setaffinity(pid, {min(cores)})
            stack.callback(os.sched_setaffinity, pid, cores)
        with run.doing(*[(run.readers.read_still, 0.1)] * _CROWD):
            time.sleep(1.5)


def pause_worker(run, chance):
    """One worker gets no CPU time at all, as under a container's quota."""
    with _frozen(chance.choice(chance.choice(run.nodes).workers())):
        time.sleep(chance.choice((0.7, 1.3, 2.5)))


def restart(run, chance):
    node = chance.choice(run.nodes)
    with _losing_an_embedded_store(run), run.history.disturbed("stopped", node.number):
        if (status := node.stop()) != 0:
            run.report.fail("a node did not drain", f"status {status}")
        node.start()


def crash(run, chance):
    node = chance.choice(run.nodes)
    with _losing_an_embedded_store(run), run.history.disturbed("killed", node.number):
        node.kill()
        node.start()


def kill_worker(run, chance):
    node = chance.choice(run.nodes)
    victim, count = chance.choice(node.workers()), run.plan.setup.workers
    with run.history.disturbed("killed", node.number):
        os.kill(victim, signal.SIGKILL)
        wait_until(lambda: len(set(node.workers()) - {victim}) == count, "a worker is replaced")
    # A reload waits for a worker that is starting.
    node.admin("POST", "/api/v1/reload")


def freeze(run, chance):
    with run.store_in_trouble(), _frozen(run.store.pid()):
        _sit_out(run, chance)


def restart_empty(run, chance):
    with run.store_in_trouble(), run.store.killed():
        _sit_out(run, chance)


def rollback(run, chance):
    with run.store_in_trouble():
        editors, theirs = run.editors, run.plan.chance("rollback")
        # The snapshot must hold objects that are then purged, however slow the machine is.
        editors.may_edit.clear()
        run.readers.sweep(theirs)
        run.store.snapshot()
        editors.may_edit.set()
        for _ in range(5):
            editors.edit(theirs)
        with run.store.killed():
            if chance.random() < 0.5:
                _sit_out(run, chance)


def flush(run, chance):
    with run.store_in_trouble():
        run.store.flush()


def planned_failover(run, chance):
    with run.store_in_trouble():
        run.store.planned_failover()


def unplanned_failover(run, chance):
    with run.store_in_trouble():
        run.store.unplanned_failover()


def reshard(run, chance):
    with run.store_in_trouble():
        run.store.reshard(chance)


def slow_link(run, chance):
    """This is no outage, so purges must succeed and warm objects must stay."""
    for relay in run.store.relays:
        relay.process.send_signal(signal.SIGUSR1)
    with run.doing(*[(run.readers.read_still, 0.1)] * (_CROWD // 3)):
        time.sleep(1.5)
    for relay in run.store.relays:
        relay.process.send_signal(signal.SIGUSR2)


def cut_off(run, chance):
    node = chance.choice(run.nodes)
    with (
        run.history.disturbed("cut off", node.number),
        run.store_in_trouble(),
        _frozen(run.store.relays[node.number].process.pid),
    ):
        _sit_out(run, chance)


def _sit_out(run, chance):
    """An outage lasts, and a process may end with POSTs that Redis has not heard of."""
    setup, before = run.plan.setup, run.report.counts[STILL_FETCHES]
    with run.doing(*[(run.readers.read_still, 0.1)] * (_CROWD // 10)):
        time.sleep(chance.choice((0.3, 1.2, 2.0)))
    has_room = setup.roomy and run.nodes[0].config["cache"]["hot_tier"] > MIB
    if setup.topology == "embedded" and has_room:
        # Each worker may fetch a copy for its hot tier, and again when a new store has started.
        copies = len(run.plan.still) * len(setup.client_schemes) * setup.workers
        if (fetches := run.report.counts[STILL_FETCHES] - before) > 3 * copies:
            run.report.fail("an outage flooded the origin", f"{fetches} fetches of {copies} copies")
    others = [reload] if setup.topology == "embedded" else [reload, restart, crash]
    others += [kill_worker] if setup.workers > 1 else []
    if chance.random() < 0.5:
        run.perform(chance.choice(others), chance)


def _losing_an_embedded_store(run):
    is_embedded = run.plan.setup.topology == "embedded"
    return run.store_in_trouble() if is_embedded else contextlib.nullcontext()


@contextlib.contextmanager
def _frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        # Tenure may have replaced an embedded store that did not answer.
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)
