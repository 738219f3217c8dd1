from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

from tenure.config.settings import Settings
from tenure.simulation.report import report_page
from tenure.simulation.study import capacities_around, run_study
from tenure.simulation.traffic import logged
from tenure.simulation.workloads import Workload

HOSTILE = "<script>$x^$</script>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.charts, self.text = set(), [], {}, []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img":
            drawing = ElementTree.fromstring(b64decode(attributes["src"].partition(",")[2]))
            self.charts[attributes["alt"]] = list(drawing.itertext())

    def handle_data(self, data):
        self.text.append(data)


def report_on(path, text):
    path.write_text(text)
    settings = Settings.model_validate({"cache": {"capacity": "40objects"}})
    with logged(path, settings, lambda _: None) as traffic:
        others = capacities_around(settings.cache.capacity, traffic)
        study = run_study(settings, traffic, 0.2, others)
    return study, Page(report_page(study))


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    names = [HOSTILE, "日本", *"abcdefgh"]
    rows = [
        f"{time},{key},1,{names[0 if int(key) < 20 else int(key) % 10]}\n"
        for time, key, *_ in Workload(requests=3000, objects=200)
    ]
    study, page = report_on(tmp_path / "<b>.csv", "".join(rows) + "<i>\n")
    assert not page.tags & {"script", "link", "b", "i"}
    assert len(page.links) == 5
    assert all(link.startswith("data:") for link in page.links)
    assert {HOSTILE, f"{study.result.total.hit_ratio:.1%}"} <= set(page.text)
    assert any("skipped 1 line" in text for text in page.text)
    assert {HOSTILE, "the rest"} <= set(page.charts["Share of capacity over time"])
    assert {"true LRU", "true FIFO", "160"} <= set(page.charts["Hit ratio against capacity"])


def test_a_single_request_still_makes_a_page(tmp_path):
    _, page = report_on(tmp_path / "one.csv", "1,a,1\n")
    assert len(page.charts) == 5
