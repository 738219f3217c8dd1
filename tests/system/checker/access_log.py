"""Compares a node's access log with the responses that its clients got."""

import math
import re
from collections import Counter

from tests.system.checker.violation import require

_LINE = re.compile(
    r'\S+ - - \[[^]]+\] "(?:(\w+) (\S+) HTTP/[\d.]+|-)" (\d+) \d+ "-" "-" '
    r"host=\S+ publisher=\S+ result=\S+ duration=[\d.]+"
)


def check_access_log(text, node, history):
    # A process that is killed loses its last lines, and may leave half of one.
    if history.during("killed", node, 0, math.inf):
        return
    logged = Counter()
    for line in text.splitlines():
        found = _LINE.fullmatch(line)
        require(found, "a line of the access log is malformed", line)
        logged[found[1], found[2], int(found[3])] += 1
    missing = Counter(history.answered[node]) - logged
    require(not missing, "a response is not in the access log", missing.most_common(5))
