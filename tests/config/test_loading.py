from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.config.errors import ConfigError
from tenure.config.loading import load_settings
from tenure.config.overrides import unknown_variables
from tenure.config.schema import shape_of
from tenure.config.settings import Settings
from tenure.config.units import Address, Capacity

EXAMPLES = sorted(Path(__file__).parents[2].glob("config/*.yaml"))
NEWS = "publishers:\n  news: {hosts: [news.example], origins: ['http://127.0.0.1:9000']}\n"

PUBLISHED_EXAMPLE = """\
listen: 127.0.0.1:8080
admin: {listen: 127.0.0.1:8081}
redis: {url: "redis://127.0.0.1:6379/0"}     # leave out for the embedded store
cache: {capacity: 1GiB, hot_tier: 64MiB}     # hot_tier is per worker; 0 turns it off
classes:
  gold: {utility: proportional, weight: 4}
publishers:
  news: {hosts: [news.example], origins: ["http://127.0.0.1:9000"], class: gold, min_share: 40%}
  blog: {hosts: ["*.blog.example"], origins: ["http://127.0.0.1:9001"]}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, flags=None, serving=True, **variables):
        Path("t.yaml").write_text(text)
        return load_settings(Path("t.yaml"), flags, variables=variables, serving=serving)

    return load


@pytest.fixture
def mistakes(load):
    def mistakes(*arguments, **variables):
        with pytest.raises(ConfigError) as caught:
            load(*arguments, **variables)
        assert all(mistake.suggestion for mistake in caught.value.mistakes)
        return [str(mistake) for mistake in caught.value.mistakes]

    return mistakes


def test_the_first_published_example_keeps_loading(load):
    settings = load(PUBLISHED_EXAMPLE)
    assert settings.cache.capacity == Capacity(2**30)
    assert settings.classes["gold"].weight == 4
    assert settings.publishers["news"].min_share == 0.4
    assert settings.router().route(b"my.blog.example", b"/") == "blog"


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_every_example_loads(example):
    assert load_settings(example, variables={"TENURE_ADMIN_TOKEN": "secret"}).publishers


def test_an_origin_alone_is_enough():
    settings = load_settings(flags={"origin": "http://127.0.0.1:9000"}, variables={})
    assert (str(settings.listen), str(settings.admin.listen)) == (
        "127.0.0.1:8080",
        "127.0.0.1:8081",
    )
    assert (str(settings.cache.capacity), settings.cache.utility) == ("256MiB", "frecency")
    assert (settings.workers, settings.redis.url) == (1, None)
    assert settings.router().route(b"any.example", b"/") == "default"


def test_flags_override_variables_which_override_the_file(load):
    settings = load(
        NEWS + "cache: {capacity: 1GiB, headroom: 10%, utility: lru}",
        {"capacity": "3GiB", "headroom": None},
        TENURE_CAPACITY="2GiB",
        TENURE_HEADROOM="20%",
        TENURE_UTILITY="",
    )
    cache = settings.cache
    assert (str(cache.capacity), cache.headroom, cache.utility) == ("3GiB", 0.2, "lru")


def test_variables_reach_nested_keys_lists_and_names(load):
    settings = load(
        "publishers: {My-Site: {hosts: a.example}}",
        TENURE_LISTEN="[::1]:9",
        TENURE_ADMIN_TOKEN="[007",
        TENURE_CACHE__HOT_TIER="0",
        TENURE_PURGE_ALLOW="10.0.0.0/8, ::1",
        TENURE_CLASSES="{gold: {weight: 2}}",
        TENURE_CLASSES__GOLD__UTILITY="lfu",
        TENURE_PUBLISHERS__MY_SITE__ORIGINS="http://a:1,http://b:2",
    )
    assert settings.listen == (Address("::1", 9),)
    assert settings.admin.token.get_secret_value() == "[007"
    assert settings.cache.hot_tier == 0
    assert list(map(str, settings.purge.allow)) == ["10.0.0.0/8", "::1/128"]
    assert (settings.classes["gold"].weight, settings.classes["gold"].utility) == (2, "lfu")
    assert len(settings.publishers["My-Site"].origins) == 2


def test_a_variable_can_name_the_file(tmp_path):
    (tmp_path / "a.yaml").write_text(NEWS)
    assert "news" in load_settings(variables={"TENURE_CONFIG": str(tmp_path / "a.yaml")}).publishers


def test_a_misspelled_variable_is_a_warning_and_kubernetes_links_are_not():
    names = ["TENURE_CAPACTY", "TENURE_PORT", "TENURE_REDIS_SERVICE_HOST", "TENURE_ORIGIN", "HOME"]
    (warning,) = unknown_variables(dict.fromkeys(names, "1"))
    assert "TENURE_CAPACTY" in warning
    assert "Did you mean TENURE_CAPACITY?" in warning


def test_files_are_found_beside_the_config(tmp_path):
    (tmp_path / "ca.pem").touch()
    (tmp_path / "a.yaml").write_text(NEWS + "redis: {url: 'rediss://a', ca_file: ca.pem}")
    assert load_settings(tmp_path / "a.yaml", variables={}).redis.ca_file == tmp_path / "ca.pem"


def test_a_simulation_needs_no_origins_hosts_or_certificates(load):
    text = "redis: {ca_file: /absent}\nclasses:\n  gold:\npublishers:\n  a: {class: gold}\n  b:\n"
    assert list(load(text, serving=False).publishers) == ["a", "b"]


def test_every_mistake_is_reported_at_once_in_order(mistakes):
    found = mistakes(
        """\
cache:
  capacty: 1GiB
  headroom: lots
classes:
  gold: {weight: heavy}
publishers:
  a: {hosts: [a.example], origins: ['http://a'], class: glod, min_share: 60%}
  b: {hosts: [A.example.], origins: ['http://b'], class: gold, min_share: 50%}
  c:
    hosts:
      - c.example
      - https://c.example
  a: {}
""",
        {"workers": "many"},
        TENURE_LISTEN="80",
    )
    expected = [
        ("t.yaml:2: cache.capacty: unknown key", "Did you mean 'capacity'?"),
        ("t.yaml:3: cache.headroom: 'lots' is not a ratio", "40%"),
        ("t.yaml:5: classes.gold.weight: expected a number", "Multiplies"),
        ("t.yaml:7: publishers.a.class: there is no class 'glod'", "Did you mean 'gold'?"),
        ("t.yaml:8: publishers.b.min_share: the floors add up to 110%", "a 60%, b 50%"),
        ("t.yaml:8: publishers.b.hosts: publisher 'a' already claims a.example", "paths"),
        ("t.yaml:9: publishers.c.origins: this publisher has no origin", "http://"),
        ("t.yaml:12: publishers.c.hosts[1]: a host has no scheme", "news.example"),
        ("t.yaml:13: publishers.a: this key is already set on line 7", "Keep one"),
        ("TENURE_LISTEN: listen: '80' is not an address", "HOST:PORT"),
        ("--workers: workers: this is not a number of workers", "auto"),
    ]
    assert len(found) == len(expected), "\n".join(found)
    for message, (start, advice) in zip(found, expected, strict=True):
        assert message.startswith(start)
        assert advice in message


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NEWS + "capacity: 1GiB", "It belongs under cache."),
        (NEWS + "cache: {capacity: }", "cache.capacity: this key has no value"),
        (NEWS + "cache: 1GiB", "cache: expected a group of keys"),
        (NEWS + "cache: {utility: beta-fair}", "needs beta"),
        (NEWS + "cache: {utility: beta-fair, beta: x}", "cache.beta: expected a number"),
        (NEWS + "control: {algorithm: duel}", "Did you mean 'dual'?"),
        (NEWS + "admin: {listen: '0.0.0.0:8081'}", "needs a token"),
        (NEWS + "listen: 0.0.0.0:8081", "port 8081 is also that of admin.listen"),
        (NEWS + "classes: {a b: {}}", "not a valid name"),
        ("publishers: {a: {orgins: ['http://a']}}", "Did you mean 'origins'?"),
        ("publishers: {a: {origins: 'http://a', hosts: ['a:80']}}", "leave the port out"),
        ("publishers: {a: {origins: 'http://a', hosts: []}}", "no request can match"),
        ("publishers: {a: {origins: 'http://a', paths: [/a/*]}}", "not a path prefix"),
        ("publishers: {a: {origins: 'http://a', min_share: 40}}", "40%"),
        ("publishers: {a: {origins: 'http://a', caching: {rules: [{}]}}}", "a path or a query"),
        (
            NEWS + "  a: {origins: 'http://a', min_share: 1}\n"
            "  b: {origins: 'http://a', hosts: b, budget: 1}",
            "budget",
        ),
        ("", "t.yaml: publishers: there is no origin to serve"),
        ("- a", "this is not a config"),
    ],
)
def test_one_mistake_gives_one_message(mistakes, text, message):
    (found,) = mistakes(text)
    assert message.lower() in found.lower()


def test_a_bad_key_does_not_hide_a_contradiction_beside_it(mistakes):
    first, second = mistakes(NEWS + "cache:\n  utility: beta-fair\n  hot_tier: big")
    assert "needs beta" in first
    assert "'big' is not a size" in second


def test_an_override_does_not_hide_a_broken_section(mistakes):
    (found,) = mistakes(NEWS + "cache: 1GiB", {"utility": "lru"})
    assert found.startswith("t.yaml:3: cache: expected a group of keys")


@pytest.mark.parametrize(
    "text",
    [
        "admin: {token: 'hunter2 x'}",
        "admin: {token: [hunter2]}",
        "admin: {token:hunter2}",
        "admin: {tokn: hunter2}",
        "admin: hunter2",
        "admin: {token: a,hunter2}",
        "redis: {url: redis://:a,hunter2@b}",
        "redis: redis://:hunter2@a",
        "redis: {url: 'redis://:hunter2@a:port'}",
        "redis: {url: 'hunter2'}",
        "redis: {url: 'redis://a', other_nodes: ['redis://:hunter2@b']}",
        "publishers: {a: {origins: ['http://me:hunter2@a']}}",
        "publishers: {a: {origins: ['ftp://me:hunter2@a:x']}}",
        "listen: 'me:hunter2@a'",
    ],
)
def test_no_message_shows_a_secret(mistakes, text):
    assert "hunter2" not in "".join(mistakes(text))


KEYS = [path for path, _ in shape_of(Settings).walk() if "N" not in path]
VALUES = [
    "",
    "0",
    "-1",
    "1e999",
    "nan",
    "x",
    "~x",
    "[]",
    "[[x]]",
    "[~]",
    "{}",
    "{x: y}",
    "[{}]",
    "[",
]


@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES), max_size=4))
def test_any_value_for_any_key_loads_or_is_explained(values):
    variables = {"TENURE_" + "__".join(path).upper(): value for path, value in values.items()}
    try:
        assert load_settings(flags={"origin": "http://a"}, variables=variables).publishers
    except ConfigError as error:
        assert all(mistake.problem and mistake.suggestion for mistake in error.mistakes)
