"""Everything that a seed decides before the run begins."""

import functools
import itertools
import random
from dataclasses import dataclass, replace

from tests.system.codings import CODINGS
from tests.system.pages import BINARY, CHUNK_SIZE, KIB, MIB, STILL_HOST, Include, Resource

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
    http2: bool = False
    compress: str | None = None
    """`public`, or `all` for private responses too."""
    esi: bool = False
    cleaning: str | None = None
    """Whether analytics cookies go by a list to `drop`, or by one to `keep`."""
    renews_certificates: bool = False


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
    plan = Plan(seed, setup, tuple(edited), tuple(logins), tuple(still))
    # Each of these has its own generator, so adding one leaves the rest of a seed as it was.
    additions = {
        "wire": _add_transports,
        "trackers": _add_cleaning,
        "shells": _add_shells,
        "compression": _add_codings,
    }
    for purpose, add in additions.items():
        plan = add(plan, plan.chance(purpose))
    return plan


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


def _add_transports(plan, chance):
    setup = plan.setup
    is_unix = chance.random() < 0.5 and setup.origin_scheme == "http"
    setup = replace(
        setup,
        origin_scheme="unix" if is_unix else setup.origin_scheme,
        http2=chance.random() < 0.8,
        renews_certificates=chance.random() < 0.6 and "https" in setup.client_schemes,
        access_log=chance.random() < 0.6 or setup.access_log,
    )
    return replace(plan, setup=setup)


def _add_cleaning(plan, chance):
    return replace(plan, setup=replace(plan.setup, cleaning=chance.choice((None, "drop", "keep"))))


def _add_shells(plan, chance):
    """Shells share their fragments, and one is itself a fragment of another."""
    if chance.random() >= 0.65:
        return plan
    numbers = itertools.count(len(plan.edited))

    def html(size, **changes):
        resource = _draw_resource(next(numbers), size, chance)
        resource = replace(resource, media="text/html", delay=min(resource.delay, 0.02))
        return replace(resource, **({"death_rate": 0} | changes))

    def size():
        return _near(chance.choice((KIB, KIB, KIB, *_THRESHOLDS[2:8])), chance)

    shared = {"credentials": None, "vary": None, "policy": "fresh"}
    steady = [html(_near(16 * KIB, chance), **shared), html(KIB, **shared), html(0, **shared)]
    mortal = html(size(), death_rate=0.3, credentials=None, policy="no-store")
    private = html(size(), credentials="cookie", vary="Cookie")
    others = [html(size()), html(size()), html(_near(MIB, chance), death_rate=0.2)]
    # It is small and has only shared parts, so a worker can keep it assembled in memory.
    inner = html(8 * KIB, **shared, includes=tuple(Include((each,)) for each in steady))
    includes = [Include((each,)) for each in (*steady, private, private, *others)]
    includes += [Include((mortal,), is_optional=True), Include((mortal, steady[1]))]
    shells = [
        html(size(), **shared, includes=(Include((private,)), Include((steady[0],)))),
        html(size(), includes=tuple(chance.sample(includes, 4)), death_rate=0.2),
        html(size(), includes=(*chance.sample(includes, 3), Include((inner,)))),
    ]
    added = dict.fromkeys(part for shell in shells for part in shell.parts)
    return replace(plan, setup=replace(plan.setup, esi=True), edited=(*plan.edited, *added))


def _add_codings(plan, chance):
    """An origin may use a coding of its own, whether or not Tenure compresses."""
    compress = chance.choice((None, "public", "public", "all"))

    @functools.cache
    def coded(resource):
        includes = tuple(
            replace(include, sources=tuple(map(coded, include.sources)))
            for include in resource.includes
        )
        resource = replace(resource, includes=includes)
        if resource.media == BINARY:
            # Large bodies are text less often, or compressing them would take all the time.
            if chance.random() < (0.5 if resource.size <= MIB + 1 else 0.8):
                return resource
            resource = replace(resource, media="text/plain")
            if resource.policy == "fresh" and chance.random() < 0.1:
                return replace(resource, policy="no-transform")
        if chance.random() < 0.6:
            return resource
        always = compress is not None and chance.random() < 0.3
        return replace(resource, coding=chance.choice(CODINGS), always_coded=always)

    still = [replace(each, media=chance.choice((BINARY, "text/plain"))) for each in plan.still]
    return replace(
        plan,
        setup=replace(plan.setup, compress=compress),
        edited=tuple(map(coded, plan.edited)),
        still=tuple(still),
    )
