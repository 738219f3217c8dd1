import json
from pathlib import Path

import pytest
from prometheus_client.openmetrics import parser as openmetrics
from prometheus_client.parser import text_string_to_metric_families

from tenure.metrics.declarations import Metrics
from tenure.metrics.export import Exposition
from tenure.metrics.snapshots import merge, only_of, snapshot, without_gauges


def render(values, accept=""):
    return b"".join(Exposition(values, accept).pieces())


def samples(values):
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(render(values).decode())
        for sample in family.samples
    }


def test_known_label_sets_start_at_zero():
    found = samples(snapshot(Metrics(["news"])))
    for series in [
        ("tenure_requests_total", "news", "hit"),
        ("tenure_requests_total", "news", "miss"),
        ("tenure_alpha",),
        ("tenure_occupancy_bytes", "news"),
        ("tenure_occupancy_objects", "news"),
        ("tenure_capacity_bytes",),
        ("tenure_timer_seconds_count", "news"),
    ]:
        assert found[series] == 0


def test_buckets_are_cumulative_and_include_their_bound():
    metrics = Metrics()
    for seconds in (0.001, 0.002, 1000):
        metrics.redis_duration.observe(seconds)
    found = samples(snapshot(metrics))
    bounds = ("0.0005", "0.001", "0.0025", "60.0", "+Inf")
    counts = [found["tenure_redis_duration_seconds_bucket", bound] for bound in bounds]
    assert counts == [0, 1, 2, 2, 3]
    assert found["tenure_redis_duration_seconds_sum",] == pytest.approx(1000.003)


def test_workers_add_up_but_fleet_gauges_do_not():
    snapshots = []
    for count in (2, 3):
        metrics = Metrics(["news"])
        metrics.requests.labels("news", "hit").inc(count)
        metrics.client_connections.set(count)
        metrics.timers.labels("news").observe(count)
        metrics.occupancy_bytes.labels("news").set(700)
        snapshots.append(json.loads(json.dumps(snapshot(metrics))))
    found = samples(merge(snapshots))
    assert found["tenure_requests_total", "news", "hit"] == 5
    assert found["tenure_client_connections",] == 5
    assert found["tenure_timer_seconds_count", "news"] == 2
    assert found["tenure_occupancy_bytes", "news"] == 700


def test_names_are_unique_and_follow_prometheus_conventions():
    families = Metrics().families()
    assert len({family.name for family in families}) == len(families)
    for family in families:
        assert family.name.startswith("tenure_")
        assert family.name.endswith("_total") == (family.kind == "counter"), family.name


def test_the_wrong_number_of_labels_is_refused():
    with pytest.raises(TypeError, match="publisher"):
        Metrics().requests.labels("hit")


def test_with_many_publishers_rare_series_wait_until_they_count():
    metrics = Metrics(f"site{number}" for number in range(101))
    metrics.origin_duration.labels("site1")
    metrics.evictions.labels("site2").inc()
    found = samples(snapshot(metrics))
    assert found["tenure_requests_total", "site1", "hit"] == 0
    assert found["tenure_evictions_total", "site2"] == 1
    assert len(found) < 15 * 101


def test_a_labels_value_is_escaped():
    metrics, odd = Metrics(), 'a"\\\nb'
    metrics.evictions.labels(odd).inc()
    assert samples(snapshot(metrics))["tenure_evictions_total", odd] == 1


def test_a_long_page_is_valid_openmetrics_and_comes_in_small_pieces():
    values, accept = (
        snapshot(Metrics(f"site{n}" for n in range(40))),
        "application/openmetrics-text",
    )
    exposition = Exposition(values, accept + "; version=1.0.0")
    pieces = list(exposition.pieces())

    families = list(openmetrics.text_string_to_metric_families(b"".join(pieces).decode()))

    assert exposition.content_type.startswith(accept)
    assert sum(len(family.samples) for family in families) == len(samples(values))
    assert max(piece.count(b"\n") for piece in pieces) <= 130


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="there is no /proc")
def test_process_metrics_are_the_nodes_and_no_publishers():
    one = snapshot(Metrics(["news"]))
    alone, node = samples(one), samples(merge([one, one, without_gauges(one)]))
    for name, times in [("cpu_seconds_total", 3), ("open_fds", 2), ("start_time_seconds", 1)]:
        assert node[f"process_{name}",] == pytest.approx(times * alone[f"process_{name}",])
    assert b"process_" not in render(only_of(one, "news"))
