import json
import random
from collections import Counter

import pytest

from tenure.config.errors import ConfigError
from tenure.config.loading import load_settings
from tenure.config.settings import Settings
from tenure.simulation.replay import replay

RULES = [
    {"path": "/video/", "content_type": "video/*", "class": "bulk"},
    {"path": "*.css", "class": "gold"},
    {"path": "/hot/", "class": "gold"},
    {"content_type": "Text/HTML", "class": "page"},
]
CLASSIFIER = Settings.model_validate({"publishers": {"a": {"class_rules": RULES}}}).classifier()


@pytest.mark.parametrize(
    ("url", "content_type", "expected"),
    [
        (b"a.example/video/1", b"video/mp4", "bulk"),
        (b"a.example:8080/x/../%76ideo/1", b"video/mp4", "bulk"),
        (b"a.example/video/1", b"TEXT/html; charset=utf-8", "page"),
        (b"a.example/a.css?v=1", b"text/html", "gold"),
        (b"a.example/a?x=.css", b"", None),
        (b"a.example/other", b"video/mp4", None),
    ],
)
def test_the_first_rule_that_matches_in_full_is_used(url, content_type, expected):
    assert CLASSIFIER.by_rule("a", url, content_type) == expected


def test_a_traces_keys_are_classed_by_their_paths():
    keys = ["/hot/1", "a.example/hot/1", "https://a.example/hot/1", "a:/hot/1", "/cold", 17]
    assert [CLASSIFIER.of_key("a", key) for key in keys] == ["gold"] * 4 + ["default"] * 2
    assert CLASSIFIER.of_key("stranger", "/hot/1") == "default"


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"path": "/a", "class": "gld"}, r"class_rules\[0\].class: there is no class 'gld'"),
        ({"class": "default"}, "would match everything"),
        ({"content_type": "image", "class": "default"}, "not a content type"),
    ],
)
def test_a_bad_rule_is_refused(tmp_path, rule, words):
    file = tmp_path / "a.yaml"
    file.write_text(json.dumps({"publishers": {"a": {"class_rules": [rule]}}}))
    with pytest.raises(ConfigError, match=words):
        load_settings(file, variables={}, serving=False)


def test_the_simulator_favours_a_path_with_a_heavier_class():
    config = {"cache": {"capacity": "100objects"}, "classes": {"gold": {"weight": 8}}}
    settings = Settings.model_validate(config | {"publishers": {"a": {"class_rules": RULES}}})
    draw = random.Random(0)
    keys = [f"/{draw.choice(['hot', 'cold'])}/{draw.randrange(200)}" for _ in range(10_000)]
    requests = [(time, key, 1, "a", 0.0) for time, key in enumerate(keys)]
    hits = Counter()
    for key, (_, count) in replay(requests, settings, per_object=True).per_object.items():
        hits[key.split("/")[1]] += count
    assert hits["hot"] > 2 * hits["cold"]
