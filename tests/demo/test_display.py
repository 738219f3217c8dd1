import io

from rich.console import Console

from tenure.config.settings import Settings
from tenure.demo.display import display
from tenure.demo.figures import Meter
from tenure.metrics.declarations import Metrics

SETTINGS = Settings.model_validate(
    {
        "cache": {"capacity": "1MiB"},
        "classes": {"gold": {"utility": "proportional", "weight": 4}},
        "publishers": {"news": {"class": "gold"}},
    }
)


def figures_after_a_cold_start():
    metrics = Metrics(["news"])
    meter = Meter(SETTINGS, metrics, now=0)
    metrics.requests.labels("news", "miss").inc(1000)
    meter.read(5)
    metrics.requests.labels("news", "hit").inc(300)
    metrics.requests.labels("news", "miss").inc(100)
    metrics.occupancy_bytes.labels("news").set(2**19)
    metrics.alpha.set(0.125)
    return meter.read(15)


def shown(**console):
    output = io.StringIO()
    with display(SETTINGS, Console(file=output, width=80, _environ={}, **console)) as show:
        show(figures_after_a_cold_start())
    return output.getvalue()


def test_a_pipe_gets_a_plain_line_about_the_last_ten_seconds():
    line = "15 s  α 0.125  occupancy 512KiB of 1MiB | news hit ratio 75.0% share 50.0%\n"
    assert shown() == line


def test_a_terminal_gets_a_table():
    (row,) = {line for line in shown(force_terminal=True).splitlines() if "news" in line}
    assert row.split()[:8] == ["news", "gold:", "proportional", "×4", "40", "75.0%", "0", "50.0%"]
