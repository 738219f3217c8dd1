"""How a publisher's own keys combine with a preset's."""

import pickle
from pathlib import Path

import pytest
import yaml

from tenure.config import preset
from tenure.config.contradictions import warnings
from tenure.config.errors import ConfigError
from tenure.config.loading import load_settings, load_values
from tenure.config.reloading import ConfigSource, changed_keys
from tenure.config.showing import as_yaml
from tenure.rules.key import key_target
from tenure.rules.storing import configured_bypass
from tests.support.messages import request

SHIPPED = preset.preset_names()
SHOP = """\
caching:
  default_freshness: 5m
  bypass_cookies: [session, "cart_*"]
  ignore_query: $tracking
  set_headers: {X-Frame-Options: DENY}
  rules:
    - {path: /admin/, bypass: true}
    - {path: /forum/, bypass_cookies: [session, "cart_*", forum], set_headers: {X-Robots-Tag: none}}
    - {path: /static/, bypass_cookies: [], default_freshness: 1d, set_headers: {}}
    - {query: preview, bypass: true}
"""
EDITS = [
    "{}",
    "{bypass_cookies: [member], default_freshness: null, set_headers: {X-A: b}}",
    "{bypass_cookies: ['!session', member], ignore_query: ['!gclid', ref]}",
    "{bypass_cookies: [$replace, member], preset_rules: [$replace, {path: /a, bypass: true}]}",
    "{bypass_cookies: [], preset_rules: [], set_headers: {x-frame-options: null}}",
    "{bypass_cookies: null, preset_rules: ['!/admin/', '!preview'], keep_cookies: []}",
    "{ignore_query: '!gclid', rules: [{path: /a, ignore_query: x, bypass_cookies: '!session'}]}",
    "{set_headers: {X-Frame-Options: b}, rules: [{path: /a, set_headers: {X-A: c}}]}",
]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads a publisher that has the preset above, and these lines under `caching`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(preset, "FOLDER", tmp_path / "presets")
    preset.FOLDER.mkdir()
    (preset.FOLDER / "shop.yaml").write_text(SHOP)

    def load(caching="{}", name="shop", **variables):
        lines = ["publishers:", "  a:", "    origins: http://a", f"    preset: {name}"]
        Path("t.yaml").write_text("\n".join([*lines, f"    caching: {caching}"]))
        return load_settings(Path("t.yaml"), variables=variables)

    return load


def policy(settings, target="/"):
    return settings.publishers["a"].caching.policies().for_target(target.encode())


def bypassing(settings, target="/"):
    """The cookies with which a request for the target bypasses the cache."""
    return {
        name
        for name in ("session", "cart_1", "forum", "member", "other")
        if configured_bypass(request(f"Cookie: {name}=1", target=target), policy(settings, target))
    }


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ("[member]", {"session", "cart_1", "member"}),
        ("", {"session", "cart_1"}),
        ("['!cart_*', member]", {"session", "member"}),
        ("[$replace, member]", {"member"}),
        ("[]", set()),
    ],
)
def test_a_list_adds_to_the_presets_unless_it_says_otherwise(load, entries, expected):
    assert bypassing(load(f"{{bypass_cookies: {entries} }}")) == expected


def test_a_single_value_replaces_the_presets(load):
    assert policy(load()).default_freshness == 300
    assert policy(load("{default_freshness: 1s}")).default_freshness == 1
    assert policy(load("{default_freshness: null}")).default_freshness is None


def test_a_rule_of_ones_own_hides_nothing_of_the_preset(load):
    settings = load("{rules: [{path: /, forced_freshness: 1h, bypass_cookies: [member]}]}")
    assert bypassing(settings) == {"session", "cart_1", "member"}
    assert bypassing(settings, "/forum/1") == {"session", "cart_1", "member", "forum"}
    assert policy(settings, "/admin/a").bypass and policy(settings, "/?preview=1").bypass
    static = policy(settings, "/static/a.css")
    assert (static.forced_freshness, static.default_freshness) == (3600, 86400)


def test_a_rule_of_the_presets_hides_no_entry_of_ones_own(load):
    settings = load("{bypass_cookies: [member], set_headers: {X-A: b}}")
    assert bypassing(settings, "/static/a.css") == {"member"}
    assert policy(settings, "/static/a.css").set_headers == ((b"X-A", b"b"),)


def test_a_presets_rule_is_overridden_or_removed_by_saying_so(load):
    settings = load("{rules: [{path: /admin/help, bypass: false}], preset_rules: '!preview'}")
    assert [policy(settings, each).bypass for each in ("/admin/", "/admin/help", "/?preview")] == [
        True,
        False,
        False,
    ]
    assert bypassing(load("{rules: [{path: /forum/, bypass_cookies: []}]}"), "/forum/") == set()


def test_what_the_publisher_removed_does_not_return_in_its_rules(load):
    settings = load("{bypass_cookies: '!session', rules: [{path: /a, bypass_cookies: member}]}")
    assert bypassing(settings, "/a") == {"cart_1", "member"}


def test_one_name_can_be_taken_out_of_a_ready_made_list(load):
    settings = load("{ignore_query: '!gclid'}")
    assert key_target(b"/?gclid=1&fbclid=2&utm_id=3", policy(settings)) == b"/?gclid=1"


def test_headers_are_merged_by_name(load):
    def headers(caching, target="/"):
        return dict(policy(load(caching), target).set_headers)

    assert headers("{set_headers: {X-A: b}}") == {b"X-Frame-Options": b"DENY", b"X-A": b"b"}
    assert headers("{set_headers: {x-frame-options: c}}") == {b"x-frame-options": b"c"}
    assert headers("{set_headers: {X-Frame-Options: null}}") == {}
    in_rule = "{rules: [{path: /, set_headers: {X-A: b}}]}"
    assert headers(in_rule, "/forum/") == {b"X-Robots-Tag": b"none", b"X-A": b"b"}


def test_variables_choose_a_preset_and_add_to_it(load):
    variables = {
        "TENURE_PUBLISHERS__A__PRESET": "shop",
        "TENURE_PUBLISHERS__A__CACHING__BYPASS_COOKIES": "!session,member",
    }
    assert bypassing(load(name="null", **variables)) == {"cart_1", "member"}


def test_a_reload_and_another_worker_get_the_same_settings(load):
    before = load("{bypass_cookies: ['!session']}")
    assert policy(pickle.loads(pickle.dumps(before)), "/static/") == policy(before, "/static/")
    load("{}")
    after = ConfigSource(Path("t.yaml"), {}).load()
    assert "publishers.a.caching.bypass_cookies" in changed_keys(before, after)
    assert bypassing(after) == {"session", "cart_1"}


@pytest.mark.parametrize(
    ("caching", "message"),
    [
        (
            "\n      bypass_cookies:\n        - '!session'\n        - a b",
            "t.yaml:8: publishers.a.caching.bypass_cookies[1]: 'a b' is not a valid name",
        ),
        (
            "\n      bypass_cookies:\n        - a\n        - '!sesion'",
            "t.yaml:8: publishers.a.caching.bypass_cookies[1]: the preset has no 'sesion' here to "
            "remove\n  It has session, cart_*.",
        ),
        (
            "\n      rules:\n        - {path: /a, grace: x}",
            "t.yaml:7: publishers.a.caching.rules[0]",
        ),
        ("{rules: ['!/admin/']}", "in preset_rules"),
        ("{set_headers: {X-A: null}}", "set_headers.X-A: this key has no value"),
        ("{set_headers: {X-A: [b]}}", "t.yaml:5: publishers.a.caching.set_headers.X-A: expected"),
        ("{bypass_cookies: {a: b}}", "expected a list"),
        ("nothing", "expected a group of keys"),
    ],
)
def test_a_mistake_is_reported_once_where_it_was_written(load, caching, message):
    with pytest.raises(ConfigError) as error:
        load(caching)
    (mistake,) = error.value.mistakes
    assert message in str(mistake)


def test_a_mistake_in_a_preset_is_not_blamed_on_the_operator(load):
    (preset.FOLDER / "bad.yaml").write_text("caching:\n  grace: soon\n")
    with pytest.raises(ConfigError, match=r"bad.yaml:2: caching.grace: 'soon' is not a duration"):
        load(name="bad")


@pytest.mark.parametrize("name", ["shoq", "../presets/shop"])
def test_an_unknown_preset_lists_the_known_ones(load, name):
    with pytest.raises(
        ConfigError, match=r"(?s)t.yaml:4: publishers.a.preset: .* presets are shop"
    ) as error:
        load("{preset_rules: '!/admin/'}", name)
    assert len(error.value.mistakes) == 1


def test_a_presets_name_may_have_capitals(load):
    assert load(name="Shop") == load()


def test_a_rule_cannot_be_removed_without_a_preset(load):
    with pytest.raises(ConfigError, match="the publisher has none"):
        load("{preset_rules: '!/admin/'}", "null")


@pytest.mark.parametrize("caching", EDITS)
def test_what_is_shown_loads_to_the_same_settings(load, caching):
    settings = load(caching)
    Path("shown.yaml").write_text(shown := as_yaml(load_values(Path("t.yaml"), {})))
    assert load_settings(Path("shown.yaml"), variables={}) == settings
    assert as_yaml(load_values(Path("shown.yaml"), {})) == shown


@pytest.mark.parametrize("name", SHIPPED)
def test_each_preset_is_shown_without_a_file_and_has_no_warning(tenure, tmp_path, name):
    flags = {"origin": ["http://a"], "preset": name}
    status, shown, errors = tenure("check", "--origin", "http://a", "--preset", name, "--show")
    assert (status, errors) == (0, "")
    assert yaml.safe_load(shown)["publishers"]["default"]["caching"]["compress"] is True
    (tmp_path / "shown.yaml").write_text(shown)
    settings = load_settings(tmp_path / "shown.yaml", variables={})
    assert settings == load_settings(None, flags, variables={})
    assert not list(warnings(settings))
