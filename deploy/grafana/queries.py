"""PromQL that is right for any number of nodes. `$job` is one cache."""

JOB = 'job="$job"'
CHOSEN = JOB + ', publisher=~"$publisher"'
HITS = CHOSEN + ', result="hit"'
IN_TOUCH = f"tenure_store_up{{{JOB}}} > 0"


def rate(counter: str, by: str = "", where: str = CHOSEN) -> str:
    """Counters are each node's own, so they add up."""
    return f"sum{_by(by)}(rate(tenure_{counter}{{{where}}}[$__rate_interval]))"


def fleet(gauge: str, by: str = "", where: str = CHOSEN) -> str:
    """Every node reports a fleet gauge alike, except one that has lost the store and is stale."""
    return f"max{_by(by)}(tenure_{gauge}{{{where}}} and on (instance) {IN_TOUCH})"


def quantile(share: float, histogram: str, by: str = "", where: str = CHOSEN) -> str:
    buckets = rate(f"{histogram}_bucket", f"{by}, le" if by else "le", where)
    return f"histogram_quantile({share}, {buckets})"


def hit_ratio(counter: str, by: str = "") -> str:
    return f"{rate(counter, by, HITS)} / ({rate(counter, by)} > 0)"


def per(part: str, whole: str) -> str:
    """`part`, with UNIT in it, over a fleet gauge that is 0 in the unit that is not in use."""
    ratio = f"{part} / scalar({fleet(whole + '_UNIT', where=JOB)}) < +Inf"
    return " or ".join(f"({ratio.replace('UNIT', unit)})" for unit in ("bytes", "objects"))


def _by(labels: str) -> str:
    return f" by ({labels}) " if labels else ""
