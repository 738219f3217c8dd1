"""The parts of a worker that the admin port uses."""

from collections.abc import Callable
from dataclasses import dataclass

from tenure.admin.node import Node
from tenure.admin.recorder import Recorder
from tenure.insight.explain import Explainer
from tenure.manager.manager import Manager
from tenure.manager.overrides import Overrider
from tenure.purge.purger import Purger
from tenure.store.store import Store


@dataclass(frozen=True, slots=True)
class Parts:
    store: Store
    manager: Manager
    purger: Purger
    overrider: Overrider
    explainer: Explainer
    recorder: Recorder
    node: Node
    ready: Callable[[], bool]
