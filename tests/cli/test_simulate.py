import contextlib
import csv
import gzip
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tenure.cli.main import main
from tenure.simulation.workloads import Workload

CAPACITY = ("--capacity", "60objects")
REQUESTS = list(Workload(requests=5000, objects=400))
TRACE = "time,key,size,publisher\n" + "".join(
    f"{time:.3f},{key},{100 + int(key)},{'ab'[int(key) % 2]}\n" for time, key, *_ in REQUESTS
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trace.csv").write_text(TRACE)


@pytest.fixture
def simulate(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["simulate", *arguments])
        printed = capsys.readouterr()
        assert (stop.value.code or 0) == status, printed.err
        return json.loads(printed.out) if "--json" in arguments else printed

    return run


def test_the_lru_utility_is_near_true_lru_and_theory(simulate):
    flags = ("--capacity", "1100objects", "--headroom", "0.1", "--utility", "lru", "--json")
    result = simulate("--workload", "zipf", "--requests", "80000", *flags)
    assert 1 - result["miss_ratio"] == pytest.approx(0.4367, abs=0.01)
    assert result["alpha_mean"] == pytest.approx(6.791e-4, rel=0.04)
    assert result["occupancy_mean"] == pytest.approx(1000, rel=0.02)
    assert result["byte_miss_ratio"] == pytest.approx(result["miss_ratio"])
    lru, fifo = (result["baselines"][name]["miss_ratio"] for name in ("lru", "fifo"))
    assert result["miss_ratio"] - 0.025 < lru < fifo


def test_every_figure_counts_only_what_follows_the_warm_up(simulate):
    result = simulate("trace.csv", *CAPACITY, "--warmup", "30%", "--json", "--per-object", "o.csv")
    header, *rows = csv.reader(Path("o.csv").read_text().splitlines())
    assert header == ["key", "requests", "hits"]
    assert (result["warmup_requests"], result["requests"]) == (1500, 3500)
    counted = [key for _, key, *_ in REQUESTS[1500:]]
    assert {key: int(count) for key, count, _ in rows} == {k: counted.count(k) for k in counted}
    assert sum(int(hits) for *_, hits in rows) == round(3500 * (1 - result["miss_ratio"]))
    assert sum(each["requests"] for each in result["publishers"].values()) == 3500


def test_gzip_on_standard_input_gives_the_files_result(simulate, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TRACE.encode()))))
    assert simulate("-", *CAPACITY, "--json") == simulate("trace.csv", *CAPACITY, "--json")


def test_a_sweep_gives_what_separate_runs_give(simulate):
    result = simulate("trace.csv", "--capacity", "20kB", "--sweep", "40kB,5kB", "--json")
    alone = simulate("trace.csv", "--capacity", "5kB", "--json")
    assert [point["capacity"] for point in result["sweep"]] == [5000, 20_000, 40_000]
    assert result["sweep"][0] == {key: alone[key] for key in result["sweep"][0]}


def test_an_automatic_sweep_stops_where_everything_fits(simulate):
    result = simulate("trace.csv", "--capacity", "160objects", "--sweep", "auto", "--json")
    assert [point["capacity"] for point in result["sweep"]] == [20, 40, 80, 160, 320, 640]


def test_a_config_without_origins_gives_publishers_their_classes(simulate):
    Path("c.yaml").write_text(
        "cache: {capacity: 60objects, utility: lru}\n"
        "classes: {gold: {weight: 8}}\n"
        "publishers: {a: {class: gold}, c: {}}\n"
    )
    result = simulate("trace.csv", "--config", "c.yaml", "--json")
    first, second = result["publishers"]["a"], result["publishers"]["b"]
    assert (first["class"], second["class"]) == ("gold", "default")
    assert first["share"] > 0.7
    assert result["warnings"] == [
        "not in the config, so given the default class: b",
        "in the config, but with no requests in the trace: c",
    ]


def test_a_generated_workload_is_divided_among_the_publishers(simulate):
    Path("c.yaml").write_text("publishers: {a: {}, b: {}}")
    flags = ("--config", "c.yaml", "--requests", "1001", "--warmup", "0", "--json")
    result = simulate("--workload", "bursty", *flags)
    assert sorted(each["requests"] for each in result["publishers"].values()) == [500, 501]


def test_skipped_lines_are_explained_on_standard_error_and_in_the_json(simulate):
    Path("trace.csv").write_text(TRACE + "later,1,1,a\n" * 2)
    printed = simulate("trace.csv", *CAPACITY)
    assert "skipped 2 lines: unreadable time (first at line 5002: later,1,1,a)" in printed.err
    assert "True LRU" in printed.out
    result = simulate("trace.csv", *CAPACITY, "--json")
    assert result["skipped_lines"] == 2
    assert result["skipped"][0]["first_line"] == 5002


def test_the_progress_bar_stays_out_of_the_json():
    reader, terminal = os.openpty()
    command = [Path(sys.executable).with_name("tenure"), "simulate", "trace.csv", "--json"]
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as run:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError), os.fdopen(reader, "rb", buffering=0) as screen:
            while part := screen.read(4096):
                shown += part
        assert json.load(run.stdout)["requests"] == 4000
    assert b"Replaying" in shown


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give either a trace"),
        ("trace.csv --workload zipf", "give either a trace"),
        ("--workload steady", "not one of zipf"),
        ("--workload zipf --rate nan", "--rate: 'nan' is not a number"),
        ("--workload zipf --objects 1.5", "not a whole number"),
        ("trace.csv --seed 1", "--seed describes a generated workload"),
        ("absent.csv", "absent.csv: No such file"),
        (".", "Is a directory"),
        ("sizeless.csv", "no request has a size"),
        ("trace.csv --capacity lots", "not a capacity"),
        ("trace.csv --warmup 1", "leaves nothing to count"),
        ("trace.csv --sweep 10objects", "same unit"),
        ("trace.csv --report absent/report.html", "folder does not exist"),
        ("trace.csv --per-object ./trace.csv", "would be overwritten"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_lost(simulate, arguments, cause):
    Path("sizeless.csv").write_text("time,key\n1,a\n")
    printed = simulate(*arguments.split(), status=1)
    assert cause in printed.err
    assert not printed.out
    assert Path("trace.csv").read_text() == TRACE
