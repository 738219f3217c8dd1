"""Short ways to set up the controller and the replay engine."""

import heapq

from tenure.config.control import build_plan
from tenure.config.settings import Settings
from tenure.control.tracked import TrackedObject
from tenure.simulation.replay import Replay, replay
from tenure.simulation.workloads import Workload


def settings(capacity="306objects", utility="lru", headroom=0.02, beta=None, **sections):
    cache = {"capacity": capacity, "utility": utility, "headroom": headroom, "beta": beta}
    return Settings.model_validate({"cache": cache, **sections})


def plan(*arguments, **keywords):
    config = settings(*arguments, **keywords)
    return build_plan(config.cache, config.control, config.classes, config.publishers)


def engine(*arguments, class_names=None, **keywords):
    return Replay(plan(*arguments, **keywords), class_names or {}, 2**30)


def tracked_object(key="key", publisher="default", size=1, deadline=0.0, history=None):
    return TrackedObject(key, publisher, "default", size, deadline=deadline, history=history)


def traffic(publisher="default", requests=12_000, objects=2000, **keywords):
    keywords.setdefault("seed", sum(publisher.encode()))
    keywords.setdefault("key_prefix", publisher)
    return Workload(requests=requests, objects=objects, publisher=publisher, **keywords)


def share(config, *workloads, warmup=0.4):
    requests = list(heapq.merge(*workloads))
    return replay(requests, config, warmup=int(len(requests) * warmup))
