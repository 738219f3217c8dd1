"""Writes dashboards/tenure.json. Run it as `python -m deploy.grafana.generate`."""

import json
from pathlib import Path

from deploy.grafana.panels import (
    SOURCE,
    UNLISTED_ZEROS,
    Json,
    coloured,
    dashed,
    graph,
    heatmap,
    lay_out,
    override,
    stat,
    table,
    timeline,
    words,
)
from deploy.grafana.queries import CHOSEN, IN_TOUCH, JOB, fleet, hit_ratio, per, quantile, rate

FILE = Path(__file__).parent / "dashboards" / "tenure.json"

PUBLISHER = "{{publisher}}"
GUARANTEE = "{{publisher}} {{kind}}"
KEPT = words(("missed", "red"), ("kept", "green"))
RESULT_COLOURS = {
    "hit": "green",
    "stale": "yellow",
    "revalidated": "light-blue",
    "shared": "purple",
    "miss": "orange",
    "bypass": "gray",
    "error": "red",
}

# fmt: off
OVERVIEW = [[
    stat("Requests", "Of the chosen publishers, on all nodes.", rate("requests_total"), "reqps"),
    stat("Hit ratio", "Requests answered from a fresh object.",
         hit_ratio("requests_total"), "percentunit"),
    stat("Byte hit ratio", "Body bytes sent from a fresh object.",
         hit_ratio("response_bytes_total"), "percentunit"),
    stat("Origin load", "Requests that the origins get.", rate("origin_requests_total"), "reqps"),
    stat("Stored", "What the chosen publishers hold.",
         f"sum({fleet('occupancy_bytes', 'publisher')})", "bytes"),
    stat("Errors", "Requests a second that got an error of Tenure's own, such as a 502.",
         rate("requests_total", where=CHOSEN + ', result="error"'), "reqps", alarming=True),
    stat("Missed guarantees", "Floors, caps, targets and budgets that are not kept now.",
         f"sum(1 - {fleet('guarantee_met', 'publisher, kind')}) or 0 * max({IN_TOUCH})",
         "none", alarming=True),
    stat("Nodes in trouble", "Nodes that cannot be scraped, or cannot use Redis.",
         f"count(up{{{JOB}}} unless on (instance) {IN_TOUCH}) or 0 * max(up{{{JOB}}})",
         "none", alarming=True),
]]

HITS = [[
    graph("Requests by result", "How requests were answered.",
          {"{{result}}": rate("requests_total", "result")}, "reqps",
          *(coloured(*pair) for pair in RESULT_COLOURS.items()), UNLISTED_ZEROS, stacked=True),
    graph("Hit ratio by publisher", "Requests answered from a fresh object, of all requests.",
          {PUBLISHER: hit_ratio("requests_total", "publisher")}, "percentunit"),
    graph("Not cached, by reason", "HTTP or your settings forbid these. More room would not help.",
          {"{{reason}}": rate("not_cached_total", "reason")}, "reqps",
          UNLISTED_ZEROS, stacked=True),
]]

SPACE = [[
    graph("Size against target",
          "The whole cache, as a share of its capacity. It stays below the target while it has "
          "room for everything.",
          {"occupancy": per(f"sum({fleet('occupancy_UNIT', 'publisher', JOB)})", "capacity"),
           "target": per(fleet("target_UNIT", where=JOB), "capacity")},
          "percentunit", dashed("B"), coloured("occupancy", "blue"), coloured("target", "orange")),
    graph("Price, α",
          "A higher price makes timers shorter. A gap is a price of 0: there is room for "
          "everything. A publisher with a guarantee has a price of its own.",
          {"α": fleet("alpha", where=JOB) + " > 0",
           PUBLISHER: fleet("publisher_alpha", "publisher") + " > 0"},
          "sci", dashed("B"), coloured("α", "text"), logarithmic=True),
    graph("Shares", "Occupancy as a share of the target, which is how guarantees count it.",
          {PUBLISHER: per(fleet("occupancy_UNIT", "publisher"), "target")}, "percentunit",
          stacked=True),
]]

GUARANTEES = [[
    table("Guarantees now", "Empty if no chosen publisher has a guarantee.",
          {"promised": fleet("guarantee_ratio", "publisher, kind"),
           "actual": fleet("guarantee_actual_ratio", "publisher, kind"),
           "state": fleet("guarantee_met", "publisher, kind")}, "percentunit",
          override("byName", "state",
                   {"mappings": KEPT, "custom.cellOptions": {"type": "color-text"}})),
    graph("Actual against promised", "A share or a hit ratio. The promise is dashed.",
          {GUARANTEE: fleet("guarantee_actual_ratio", "publisher, kind"),
           GUARANTEE + " promised": fleet("guarantee_ratio", "publisher, kind")},
          "percentunit", dashed("B")),
], [
    timeline("Guarantees kept", "One that its publisher is too quiet to use counts as kept.",
             {GUARANTEE: fleet("guarantee_met", "publisher, kind")}, KEPT),
    timeline("Targets out of reach", "Why a target hit ratio cannot be met.",
             {"{{publisher}} {{reason}}": fleet("guarantee_infeasible", "publisher, reason")},
             words(("no", "green"), ("yes", "red"))),
]]

TIMERS = [[
    heatmap("Timers set", "Timers a second, by how long they keep their object.",
            rate("timer_seconds_bucket", "le"), "s"),
    graph("Median timer", "Timers of over a week are shown as a week.",
          {PUBLISHER: quantile(0.5, "timer_seconds", "publisher")}, "s", logarithmic=True),
    graph("Objects in and out",
          "An object expires when its timer ends, and is evicted when the cache is at its limit.",
          {"{{outcome}}": rate("admissions_total", "outcome"), "expired": rate("expiries_total"),
           "evicted": rate("evictions_total")}, "ops", UNLISTED_ZEROS),
]]

LATENCY = [[
    graph("Client latency", "From a request's head to the end of its response, downloads included.",
          {f"p{share * 100:g}": quantile(share, "request_duration_seconds")
           for share in (0.5, 0.9, 0.99)}, "s", logarithmic=True),
    graph("Origin latency, p99", "Until the head of the origin's response.",
          {PUBLISHER: quantile(0.99, "origin_duration_seconds", "publisher")}, "s"),
    graph("Redis latency, p99", "A round trip from each node, for all publishers.",
          {"{{instance}}": quantile(0.99, "redis_duration_seconds", "instance", JOB)}, "s"),
]]

ORIGINS = [[
    graph("Origin requests", "Retries are included.",
          {"{{publisher}} {{origin}}": rate("origin_requests_total", "publisher, origin")},
          "reqps", stacked=True),
    graph("Origin errors", "Attempts that brought a 5xx, or no whole response.",
          {"{{publisher}} {{reason}}": rate("origin_errors_total", "publisher, reason"),
           "{{publisher}} 5xx": rate("origin_responses_total", "publisher",
                                     CHOSEN + ', status="5xx"')},
          "reqps", UNLISTED_ZEROS, stacked=True),
    timeline("Origin health", "Each worker judges for itself, so they can disagree.",
             {"{{publisher}} {{origin}}": " + ".join(
                 f"{which} by (publisher, origin) (tenure_origin_up{{{CHOSEN}}} > bool 0)"
                 for which in ("min", "max"))},
             words(("down", "red"), ("down for some nodes", "orange"), ("up", "green"))),
]]

NODES = [[
    graph("Requests by node", "A node's workers are added up.",
          {"{{instance}}": rate("requests_total", "instance", JOB)}, "reqps", stacked=True),
    graph("Client connections", "Open on each node.",
          {"{{instance}}": f"tenure_client_connections{{{JOB}}}"}, "short", stacked=True),
    timeline("Node health", "A node without the store answers from its hot tier or the origins.",
             {"{{instance}}": f"max by (instance) (1 + (tenure_store_up{{{JOB}}} > bool 0) "
                              f"or up{{{JOB}}})"},
             words(("not scraped", "red"), ("no store", "orange"), ("up", "green"))),
    graph("Faults", "Rejected clients by reason, and what went wrong in Tenure or Redis.",
          {"client: {{reason}}": rate("client_errors_total", "reason", JOB),
           "Redis errors": rate("store_errors_total", where=JOB),
           "shed: {{budget}}": rate("shed_requests_total", "budget", JOB),
           "distrust: {{cause}}": rate("store_distrusts_total", "cause", JOB),
           "lost objects": rate("lost_objects_total", where=JOB),
           "worker restarts": rate("worker_restarts_total", where=JOB)}, "ops", UNLISTED_ZEROS),
]]
# fmt: on

SECTIONS = {
    "Now": OVERVIEW,
    "Hits": HITS,
    "Space and price": SPACE,
    "Guarantees": GUARANTEES,
    "Timers": TIMERS,
    "Latency": LATENCY,
    "Origins": ORIGINS,
    "Nodes (all publishers)": NODES,
}


def _selector(name: str, label: str, series: str) -> Json:
    query = f"label_values({series}, {name})"
    return {
        "type": "query",
        "name": name,
        "label": label,
        "datasource": SOURCE,
        "query": query,
        "refresh": 2,  # Whenever the time range changes.
        "sort": 1,
    }


def render() -> str:
    everybody = {"text": ["All"], "value": ["$__all"]}
    # Not ".*": that would take the empty name too, which is for requests with no publisher.
    several = {"multi": True, "includeAll": True, "allValue": ".+", "current": everybody}
    variables = [
        {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"},
        _selector("job", "Cache", "tenure_store_up"),
        _selector("publisher", "Publisher", f"tenure_occupancy_bytes{{{JOB}}}") | several,
    ]
    dashboard = {
        "uid": "tenure",
        "title": "Tenure",
        "tags": ["tenure"],
        "schemaVersion": 39,
        "editable": True,
        "graphTooltip": 1,  # One crosshair for all panels.
        "refresh": "10s",
        "time": {"from": "now-30m", "to": "now"},
        "timezone": "browser",
        "templating": {"list": variables},
        "panels": list(lay_out(SECTIONS)),
    }
    return json.dumps(dashboard, indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    FILE.write_text(render(), encoding="utf-8")
