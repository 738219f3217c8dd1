"""The deployment files, read."""

import json
from pathlib import Path

from ruamel.yaml import YAML

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def documents(path):
    return list(YAML(typ="safe").load_all(path))


def dashboard():
    return json.loads((DEPLOY / "grafana/dashboards/tenure.json").read_text("utf-8"))


def dashboard_queries():
    """PromQL by (panel title, letter)."""
    return {
        (panel["title"], target["refId"]): target["expr"]
        for panel in dashboard()["panels"]
        for target in panel.get("targets", ())
    }


def filled_in(query, *, publisher=".+", interval="1m"):
    """As Grafana sends it."""
    query = query.replace("$job", "tenure").replace("$publisher", publisher)
    return query.replace("$__rate_interval", interval)


def dockerfile():
    """The last stage's arguments by instruction."""
    lines = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    return dict(line.split(maxsplit=1) for line in lines if line[:1].isupper())


def image_environment():
    return dict(pair.split("=", 1) for pair in dockerfile()["ENV"].split())
