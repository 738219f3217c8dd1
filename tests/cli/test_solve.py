import json
import math
from pathlib import Path

import pytest

from tenure.cli.main import main


@pytest.fixture
def solve(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["solve", *arguments.split()])
        printed = capsys.readouterr()
        assert (stop.value.code or 0) == status, printed.err
        return json.loads(printed.out) if "--json" in arguments else printed

    return run


def test_the_default_workload_is_the_papers(solve):
    result = solve("--capacity 1100objects --headroom 0.1 --utility lru --overflow 1% --json")
    assert result["alpha"] == pytest.approx(6.791e-4, rel=1e-4)
    assert result["characteristic_time"] == pytest.approx(1472.5, abs=0.1)
    assert result["occupancy"] == pytest.approx(1000)
    assert result["hit_ratio"] == pytest.approx(0.4367, abs=1e-4)
    advice = result["headroom"]
    assert advice["overflow_bound"] == pytest.approx(math.exp(-10 / 3))
    assert advice["headroom_for_target"] == pytest.approx(math.sqrt(3 * math.log(100) / 1000))


def test_the_advised_headroom_meets_the_wanted_probability(solve):
    advised = solve("--capacity 100MiB --json")["headroom"]["headroom_for_capacity"]
    result = solve(f"--capacity 100MiB --headroom {advised} --json")
    assert result["headroom"]["overflow_bound"] == pytest.approx(0.001)


def test_a_trace_gives_rates_sizes_and_publishers(solve):
    rows = ["0,x,100,a", "2,x,100,a", "4,y,200,b", "10,x,100,a"]
    Path("t.csv").write_text("\n".join(rows))
    Path("c.yaml").write_text("cache: {capacity: 1000, headroom: 9, utility: proportional}")
    result = solve("t.csv --config c.yaml --json")
    # h = rate / (α × size), so α = 0.4 / 100 and the space divides as the rates do.
    assert result["alpha"] == pytest.approx(0.004)
    assert result["publishers"]["a"]["share"] == pytest.approx(0.75)
    assert result["publishers"]["b"]["hit_ratio"] == pytest.approx(0.125)
    assert result["byte_hit_ratio"] == pytest.approx((300 * 0.75 + 200 * 0.125) / 500)


def test_the_text_has_each_publisher_and_says_what_cannot_be_had(solve):
    Path("c.yaml").write_text("publishers: {news: {min_share: 70%}, blog: {target_hit_ratio: 0.9}}")
    printed = solve("--config c.yaml --capacity 100objects")
    assert "70.0%" in next(line for line in printed.out.splitlines() if line.startswith("news"))
    assert "blog cannot have its target_hit_ratio of 0.9" in printed.err


@pytest.mark.parametrize("flags", ["--capacity 10GB", "--capacity 1kB"])
def test_space_is_free_when_everything_or_nothing_can_be_stored(solve, flags):
    assert "room to spare" in solve(flags).out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("t.csv", "same time"),
        ("--config steep.yaml --objects 100000 --capacity 1objects", "out of a float's range"),
        ("t.csv --exponent 1", "generated workload"),
        ("--overflow 0", "between 0 and 1"),
        ("--object-size 0", "above zero"),
    ],
)
def test_a_mistake_is_named(solve, arguments, cause):
    Path("t.csv").write_text("1,a,1\n1,b,1\n")
    Path("steep.yaml").write_text(
        "classes: {default: {utility: beta-fair, beta: 39, weighting: hit-rate}}"
    )
    assert cause in solve(arguments, status=1).err
