"""Everything that a seed decides before the run begins."""

import random
from dataclasses import dataclass

from tests.system.model import CHUNK_SIZE, KIB, MIB, STILL_HOST, Resource

# Where Tenure changes its way with a body: copied writes, a TLS record, a piece of the spool, a
# full buffer from the origin, the store's chunks, the spool's memory, and its window.
_THRESHOLDS = (0, 1, 8 * KIB, 16 * KIB, 64 * KIB, 128 * KIB, CHUNK_SIZE, 256 * KIB)
_THRESHOLDS += (2 * CHUNK_SIZE, MIB, 4 * MIB)
_LARGEST_HOT_COPY = 8 * MIB

NODE_EVENTS = ("reload", "overload", "pause_worker", "restart", "crash")
STORE_EVENTS = {
    "embedded": ("freeze", "restart_empty"),
    "single": ("freeze", "restart_empty", "rollback", "flush", "slow_link", "cut_off"),
    "tls": ("freeze", "restart_empty", "rollback", "flush", "slow_link", "cut_off"),
    "sentinel": ("freeze", "flush", "planned_failover", "unplanned_failover"),
    "cluster": ("freeze", "rollback", "flush", "planned_failover", "unplanned_failover", "reshard"),
}


@dataclass(frozen=True)
class Setup:
    topology: str
    nodes: int
    workers: int
    client_schemes: tuple[str, ...]
    origin_scheme: str
    origin_keeps_alive: bool
    hot_tier: int
    max_object_size: int
    roomy: bool
    """Whether everything fits in the cache. Only then must a warm object stay."""
    access_log: bool
    events: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    seed: int
    setup: Setup
    edited: tuple[Resource, ...]
    logins: tuple[Resource, ...]
    still: tuple[Resource, ...]

    @property
    def resources(self):
        return self.edited + self.logins + self.still

    def chance(self, purpose):
        """A generator for one purpose, whose draws do not depend on anybody else's."""
        return random.Random(f"{self.seed} {purpose}")


def draw(seed):
    chance = random.Random(seed)
    setup = _draw_setup(chance)
    sizes = [_near(size, chance) for size in (*_THRESHOLDS, setup.max_object_size)]
    sizes += [_near(size, chance) for size in _THRESHOLDS[:-1]]
    sizes += [int(2 ** chance.uniform(5, 21)) for _ in range(12)]
    sizes += [setup.max_object_size + chance.randrange(5 * MIB)]
    edited = [_draw_resource(number, size, chance) for number, size in enumerate(sizes)]
    logins = [
        Resource(f"/intranet/{framing}", size, framing=framing, credentials="connection")
        for framing, size in (("length", 900), ("chunked", 70 * KIB))
    ]
    still = [
        Resource(f"/still/{number}", size, STILL_HOST)
        for number, size in enumerate((1, 5 * KIB, 128 * KIB, 128 * KIB, 200 * KIB, 300 * KIB))
    ]
    return Plan(seed, setup, tuple(edited), tuple(logins), tuple(still))


def _draw_setup(chance):
    topology = chance.choice(list(STORE_EVENTS))
    workers = chance.choice((1, 2))
    events = chance.sample(STORE_EVENTS[topology], 2)
    events += chance.sample(NODE_EVENTS + (("kill_worker",) if workers > 1 else ()), 2)
    chance.shuffle(events)
    return Setup(
        topology=topology,
        nodes=1 if topology == "embedded" else chance.choice((1, 2)),
        workers=workers,
        client_schemes=chance.choice((("http",), ("https",), ("http", "https"))),
        origin_scheme=chance.choice(("http", "https")),
        origin_keeps_alive=chance.random() < 0.6,
        hot_tier=chance.choice((0, MIB, 64 * MIB, 64 * MIB)),
        max_object_size=chance.choice((2 * MIB, 2 * MIB, 5 * MIB, _LARGEST_HOT_COPY + 2)),
        roomy=chance.random() < 0.8,
        access_log=chance.random() < 0.2,
        events=tuple(events),
    )


def _near(size, chance):
    """Some limits count the head too, so a size may also fall a little short."""
    if size <= 1:
        return size
    return size + chance.choice((-1, 0, 1, -chance.randrange(600)))


def _draw_resource(number, size, chance):
    credentials = chance.choice((None,) * 5 + ("authorization", "cookie"))
    variable = (None, "Cookie") if credentials == "cookie" else (None, None, None, "X-Variant")
    return Resource(
        path=f"/section{number % 5}/{number}",
        size=size,
        framing=chance.choice(("length", "chunked", "close")),
        policy=chance.choice(("fresh",) * 8 + ("brief", "graceful", "no-cache", "no-store")),
        credentials=credentials,
        vary=chance.choice(variable),
        tag=f"tag{number % 7}",
        serves_ranges=chance.random() < 0.7,
        delay=chance.choice((0, 0, 0, 0.02, 0.2)),
        death_rate=chance.choice((0, 0, 0, 0.3)) if size else 0,
    )
