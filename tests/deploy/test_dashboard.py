import re
from collections import Counter
from itertools import product

import pytest

from deploy.grafana import generate
from tenure.metrics.declarations import Metrics
from tests.deploy.files import DEPLOY, dashboard, dashboard_queries, documents, filled_in
from tests.deploy.promtool import check_rules

FAMILIES = {family.name: family for family in Metrics().families()}
RULES = [
    rule["expr"]
    for group in documents(DEPLOY / "prometheus/alerts.yml")[0]["groups"]
    for rule in group["rules"]
]


def metrics_in(query):
    return re.finditer(r"(?<![\w:])(tenure_\w+?)(_bucket)?\b", query)


def test_the_json_is_up_to_date():
    written = generate.FILE.read_text("utf-8")
    assert written == generate.render(), "run: python -m deploy.grafana.generate"


def test_panels_fill_the_grid_and_do_not_overlap():
    panels = dashboard()["panels"]
    cells = Counter(
        cell
        for place in (panel["gridPos"] for panel in panels)
        for cell in product(
            range(place["x"], place["x"] + place["w"]), range(place["y"], place["y"] + place["h"])
        )
    )
    height = max(y for _, y in cells) + 1
    assert cells == Counter(product(range(24), range(height)))
    assert len({panel["id"] for panel in panels}) == len(panels)
    assert len({panel["title"] for panel in panels}) == len(panels)


def test_every_variable_in_use_is_defined():
    defined = {variable["name"] for variable in dashboard()["templating"]["list"]}
    used = set(re.findall(r"\$\{?([a-z]\w*)", generate.FILE.read_text("utf-8")))
    assert used == defined


def test_every_series_is_of_the_chosen_cache():
    for key, query in dashboard_queries().items():
        for found in metrics_in(query):
            assert query[found.end() :].startswith('{job="$job"'), key


def test_fleet_gauges_are_read_through_max_and_counters_through_rate():
    for query in [*dashboard_queries().values(), *RULES]:
        for found in metrics_in(query):
            family, before = FAMILIES[found[1]], query[: found.start()]
            if family.fleet_wide:
                assert re.search(r"max( by \([\w, ]+\) )?\(\s*$", before), query
            elif family.kind != "gauge":
                assert before.endswith(("rate(", "increase(")), query


@pytest.mark.parametrize(("unit", "unused"), [("bytes", "objects"), ("objects", "bytes")])
def test_a_fleet_shows_as_one_cache_whatever_a_stale_node_reports(unit, unused, tmp_path):
    series = {}
    for node, store_up, scale in [("a", 4, 1), ("b", 1, 1), ("stale", 0, 9)]:
        labels = f'job="tenure", instance="{node}"'
        series[f"up{{{labels}}}"] = 1
        series[f"tenure_store_up{{{labels}}}"] = store_up
        series[f"tenure_alpha{{{labels}}}"] = 0.5 * scale
        for name, amount in [("capacity", 1000), ("target", 800)]:
            series[f"tenure_{name}_{unit}{{{labels}}}"] = amount * scale
            series[f"tenure_{name}_{unused}{{{labels}}}"] = 0
        for publisher, amount in [("news", 600), ("blog", 200)]:
            held = f'{{{labels}, publisher="{publisher}"}}'
            series[f"tenure_occupancy_{unit}{held}"] = amount * scale
            series[f"tenure_occupancy_{unused}{held}"] = 7
    expected = {
        ("Size against target", "A"): {"{}": 0.8},
        ("Size against target", "B"): {"{}": 0.8},
        ("Price, α", "A"): {"{}": 0.5},
        ("Shares", "A"): {'{publisher="news"}': 0.75},
        ("Nodes in trouble", "A"): {"{}": 1},
    }
    checks = [
        {
            "expr": filled_in(dashboard_queries()[key], publisher="news"),
            "exp_samples": [{"labels": name, "value": value} for name, value in rows.items()],
        }
        for key, rows in expected.items()
    ]
    assert check_rules(tmp_path, series, promql_expr_test=checks) == "SUCCESS"
