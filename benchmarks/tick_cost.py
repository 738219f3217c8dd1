"""The CPU time that the controller takes in one tick, with 1,000 publishers that all have traffic.

python -m benchmarks.tick_cost

It counts what the leader does in Python: decoding and merging observations, the step, a batch
of repricing when one is wanted, and encoding the state. Redis round trips are left out.
"""

import random
import statistics
import time

from benchmarks.simulated import print_row, settings
from tenure.config.control import build_plan
from tenure.control.controller import BATCH, Controller
from tenure.control.observations import Observations
from tenure.simulation.replay import Replay
from tenure.simulation.workloads import Workload

PUBLISHERS = 1000
TICK = 0.1
TICKS = 100
REQUESTS_A_TICK = 3000
GUARANTEES = (
    {"min_share": 0.001},
    {"max_share": 0.001},
    {"target_hit_ratio": 0.3},
    {"budget": 1},
)


class TimedReplay(Replay):
    """Ticks by the clock, as the proxy does."""

    def _tick(self, now: float) -> None:
        pass

    def timed_tick(self, now: float, follower: Controller) -> tuple[float, float, int]:
        controller, occupancy = self.controller, self.store.occupancy()
        sent = controller.take_observations().to_bytes()
        start = time.process_time()
        seen = Observations()
        seen.merge(Observations.from_bytes(sent))
        controller.step(seen, occupancy, now)
        if controller.wants_batch:
            self._reprice(now)
        state = controller.to_bytes()
        led = time.process_time()
        follower.adopt(state)
        return led - start, time.process_time() - led, len(state)


def measure(guaranteed: bool) -> None:
    names = [f"site{index}" for index in range(PUBLISHERS)]
    publishers = {
        name: GUARANTEES[index % len(GUARANTEES)] if guaranteed else {}
        for index, name in enumerate(names)
    }
    config = settings(f"{20 * BATCH}objects", publishers=publishers)
    plan = build_plan(config.cache, config.control, {}, config.publishers)
    engine, follower, draw = TimedReplay(plan, {}, 1), Controller(plan), random.Random(0)
    workload = Workload(requests=TICKS * REQUESTS_A_TICK, objects=200, rate=REQUESTS_A_TICK / TICK)
    owned = ((now, key, draw.choice(names)) for now, key, *_ in workload)
    requests = [(now, name + "/" + key, 1, name, 0.0) for now, key, name in owned]
    ticks = []
    for start in range(0, len(requests), REQUESTS_A_TICK):
        batch = requests[start : start + REQUESTS_A_TICK]
        engine.feed(batch)
        ticks.append(engine.timed_tick(batch[-1][0], follower))
    leading, following, sizes = zip(*ticks[TICKS // 5 :], strict=True)
    print_row(
        "all" if guaranteed else "none",
        f"{statistics.mean(leading) / TICK:.1%}",
        f"{max(leading) * 1000:.1f} ms",
        f"{statistics.mean(following) / TICK:.1%}",
        f"{max(sizes) / 1000:.0f} kB",
    )


if __name__ == "__main__":
    print_row("Guarantees", "Leader, of one core", "Longest tick", "Follower", "State")
    measure(guaranteed=False)
    measure(guaranteed=True)
