"""The parts of a worker that the admin port uses."""

from collections.abc import Callable
from dataclasses import dataclass

from tenure.admin.node import Node
from tenure.admin.recorder import Recorder
from tenure.cache.explaining import Explainer
from tenure.cache.keeper import Keeper
from tenure.cache.overriding import Overrider
from tenure.cache.purging import Purger
from tenure.store.store import Store


@dataclass(frozen=True, slots=True)
class Parts:
    store: Store
    keeper: Keeper
    purger: Purger
    overrider: Overrider
    explainer: Explainer
    recorder: Recorder
    node: Node
    ready: Callable[[], bool]
