"""Each case is an hour of a two-node cache, and lists every alert that fires at its end."""

import re
import subprocess

import pytest

from tests.deploy.files import DEPLOY, documents
from tests.deploy.promtool import check_rules
from tests.support.programs import require

RULES = DEPLOY / "prometheus/alerts.yml"
NEWS = 'publisher="news"'
ORIGIN = NEWS + ', origin="http://app"'
MET = f'tenure_guarantee_met{{{NEWS}, kind="min_share"}}'
ERRORS = f'tenure_origin_errors_total{{{NEWS}, reason="timeout"}}'
FAILED = f'tenure_origin_responses_total{{{NEWS}, status="5xx"}}'
REQUESTS = f"tenure_origin_requests_total{{{ORIGIN}}}"
ORIGIN_UP = f"tenure_origin_up{{{ORIGIN}}}"
BYTES = f"tenure_occupancy_bytes{{{NEWS}}}"
OBJECTS = f"tenure_occupancy_objects{{{NEWS}}}"
REFUSED = 'tenure_reloads_total{outcome="refused"}'
DISTRUSTS = 'tenure_store_distrusts_total{cause="store_changed"}'
SHED = f'tenure_shed_requests_total{{{NEWS}, budget="bodies"}}'

HEALTHY = {
    "up{}": "1x60",
    "tenure_store_up{}": "2x60",
    "tenure_worker_restarts_total{}": "0x60",
    "tenure_alpha{}": "0.01 0.012 " * 31,
    "tenure_target_bytes{}": "1000x60",
    "tenure_target_objects{}": "0x60",
    'tenure_occupancy_bytes{publisher="blog"}': "400x60",
    BYTES: "590 610 " * 31,
    OBJECTS: "50x60",
    MET: "1x60",
    REQUESTS: "0+600x60",
    ERRORS: "0+6x60",
    FAILED: "0+6x60",
    FAILED.replace("5xx", "4xx"): "0+300x60",
    ORIGIN_UP: "2x60",
    REFUSED: "0x60",
}
IN_OBJECTS = {"tenure_target_bytes{}": "0x60", "tenure_target_objects{}": "50x60"}
STALE = {"tenure_store_up{}": "0x60", BYTES: "5000x60"}

STORE_DOWN = 'alertname="TenureStoreDown", severity="critical", instance="b"'
MISSED = f'alertname="TenureGuaranteeMissed", severity="warning", {NEWS}, kind="min_share"'
UNSETTLED = 'alertname="TenureControllerNotSettling", severity="warning", symptom='

# The name of a case: what differs on both nodes, what differs on node b alone, and what fires.
CASES = {
    "healthy": ({}, {}, []),
    "healthy with a count of objects": (IN_OBJECTS, {}, []),
    "node down": (
        {},
        {"up{}": "1x50 0x9"},
        ['alertname="TenureNodeDown", severity="critical", instance="b"'],
    ),
    "store down": ({}, {"tenure_store_up{}": "2x55 0x4"}, [STORE_DOWN]),
    "store lost for a moment": ({}, {"tenure_store_up{}": "2x59 0"}, []),
    "a stale node raises nothing else": ({}, STALE, [STORE_DOWN]),
    "a stale node hides no missed guarantee": (
        {MET: "0x60"},
        STALE | {MET: "1x60"},
        [STORE_DOWN, MISSED],
    ),
    "one failover": ({DISTRUSTS: "0x45 8x14"}, {}, []),
    "failover after failover": (
        {DISTRUSTS: "0x35 1x4 2x4 3x4 4x9"},
        {},
        ['alertname="TenureStoreKeepsChanging", severity="warning"'],
    ),
    "shedding": (
        {},
        {SHED: "0x40 1+100x19"},
        [f'alertname="TenureSheddingRequests", severity="critical", {NEWS}, budget="bodies"'],
    ),
    "one burst is shed": ({}, {SHED: "0x50 900x9"}, []),
    "workers restarting": (
        {},
        {"tenure_worker_restarts_total{}": "0x50 1+1x9"},
        ['alertname="TenureWorkersRestarting", severity="warning", instance="b"'],
    ),
    "one worker restart": ({}, {"tenure_worker_restarts_total{}": "0x50 1x9"}, []),
    "reload refused": (
        {},
        {REFUSED: "0x50 1x9"},
        ['alertname="TenureReloadRefused", severity="warning", instance="b", outcome="refused"'],
    ),
    "origin errors": (
        {ERRORS: "0+60x60"},
        {},
        [f'alertname="TenureOriginErrors", severity="critical", {NEWS}'],
    ),
    "an origin that answers 5xx": (
        {ERRORS: "_x60", FAILED: "0+60x60"},
        {},
        [f'alertname="TenureOriginErrors", severity="critical", {NEWS}'],
    ),
    "a few errors of a quiet publisher": (
        {REQUESTS: "0+1x60", ERRORS: "0+0.25x60", FAILED: "0x60"},
        {},
        [],
    ),
    "origin down": (
        {ORIGIN_UP: "0x60"},
        {},
        [f'alertname="TenureOriginDown", severity="warning", {ORIGIN}'],
    ),
    "origin down for one node": ({}, {ORIGIN_UP: "0x60"}, []),
    "guarantee missed": ({MET: "1x40 0x19"}, {}, [MISSED]),
    "guarantee missed for ten minutes": ({MET: "1x50 0x9"}, {}, []),
    "occupancy swings": ({BYTES: "300 800 " * 31}, {}, [UNSETTLED + '"occupancy"']),
    "too few objects": (IN_OBJECTS | {OBJECTS: "30x60"}, {}, [UNSETTLED + '"occupancy"']),
    "room for everything": ({BYTES: "10x60", "tenure_alpha{}": "0x60"}, {}, []),
    "price swings": ({"tenure_alpha{}": "0.01 0.05 " * 31}, {}, [UNSETTLED + '"price"']),
    "price moves once": ({"tenure_alpha{}": "0.000001x45 100x14"}, {}, []),
}


@pytest.mark.parametrize("case", CASES)
def test_alerts(case, tmp_path):
    on_both, on_b, alerts = CASES[case]
    series = {
        name.replace("{", f'{{job="tenure", instance="{node}", '): values
        for node, changes in (("a", on_both), ("b", on_both | on_b))
        for name, values in (HEALTHY | changes).items()
    }
    firing = [
        {"labels": f'ALERTS{{job="tenure", alertstate="firing", {labels}}}', "value": 1}
        for labels in alerts
    ]
    check = {"expr": 'ALERTS{alertstate="firing"}', "eval_time": "60m", "exp_samples": firing}
    assert check_rules(tmp_path, series, promql_expr_test=[check]) == "SUCCESS"


def test_every_alert_fires_in_some_case():
    groups = documents(RULES)[0]["groups"]
    alerts = {rule["alert"] for group in groups for rule in group["rules"] if "alert" in rule}
    assert alerts == set(re.findall(r'alertname="(\w+)"', str(CASES)))


def test_promtool_accepts_the_rules_and_their_templates():
    assert subprocess.run([require("promtool"), "check", "rules", RULES]).returncode == 0
