"""Patterns and keys that were pasted from another proxy's config."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.config.contradictions import warnings
from tenure.config.errors import ConfigError
from tenure.config.loading import load_settings
from tenure.config.regexes import as_globs


@pytest.fixture
def load(tmp_path):
    def load(keys):
        file = Path(tmp_path / "t.yaml")
        file.write_text(f"publishers: {{a: {{origins: 'http://a', {keys}}}}}")
        return load_settings(file, variables={})

    return load


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ("caching: {bypass_cookies: 'wp-postpass_.*'}", 'write "wp-postpass_*"'),
        ("caching: {bypass_cookies: wordpress_logged_in_}", 'write "wordpress_logged_in_*"'),
        ("preset: wordpress, caching: {bypass_cookies: 'a_.*'}", 'write "a_*"'),
        ("proxy: {remove_request_headers: 'X-.*'}", "in full"),
        ("caching: {keep_cookies: 'a|b.+'}", 'write "a", "b*"'),
        ("caching: {drop_cookies: '^_ga'}", 'write "_ga*"'),
        ("caching: {no_store_cookies: '^id$'}", 'write "id"'),
        ("caching: {key_cookies: 'a|b'}", "write a, b"),
        ("caching: {key_cookies: 'lang_*'}", "in full"),
        ("caching: {bypass_headers: 'X-Auth-.*'}", "in full"),
        ("caching: {key_headers: '^X-A$'}", "write X-A"),
        ("caching: {remove_headers: 'X-*'}", "in full"),
        ("caching: {ignore_query: 'utm_[a-z]+'}", 'write "utm_*"'),
        ("caching: {ignore_query: '(\\?|&)(gclid|cx)='}", 'write "gclid", "cx"'),
        ("caching: {ignore_query: 'gclid,fbclid'}", "each name alone"),
        ("caching: {ignore_query: $traking}", "did you mean $tracking"),
        ("caching: {keep_cookies: $tracking}", "only in ignore_query and drop_cookies"),
        ("caching: {bypass_cookies: '!a'}", "no preset"),
        ("caching: {bypass_query: 'action=(edit|raw)'}", '"action=edit", "action=raw"'),
        ("caching: {rules: [{path: '/wp-(admin|login)'}]}", 'each of "/wp-admin", "/wp-login"'),
        ("caching: {rules: [{path: '/static/.*'}]}", 'write "/static/"'),
        ("caching: {rules: [{path: '/.*\\.css$'}]}", 'write "/*.css"'),
        ("caching: {rules: [{path: '/user/[0-9]+/edit'}]}", 'write "/user/*/edit*"'),
        ("caching: {rules: [{query: 'a.*'}]}", 'write "a*"'),
        ("caching: {rules: [{path: /a, bypass_cookies: 'SESS.*'}]}", 'write "SESS*"'),
        ("class_rules: [{content_type: 'image/.*', class: default}]", 'write "image/*"'),
        ("class_rules: [{path: '/(a|b)/', class: default}]", '"/a/", "/b/"'),
        ("paths: '/(shop|cart)'", "write /shop, /cart"),
    ],
)
def test_a_pattern_that_would_never_match_gets_a_warning_with_its_spelling(load, keys, advice):
    (warning,) = warnings(load(keys))
    assert warning.startswith("publishers.a.") and advice in warning


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ("rules: [{path: '^/wp-(admin|login)'}]", '"/wp-admin", "/wp-login"'),
        ("rules: [{path: '\\.(css|jpe?g)(\\?.*)?$'}]", '"*.css", "*.jpeg", "*.jpg"'),
        ("rules: [{path: '~* ^/cart'}]", '"/cart"'),
        ("bypass_cookies: 'S?SESS[a-z0-9]+'", '"SSESS*", "SESS*"'),
        ("bypass_cookies: '(^|;\\s*)(a|b_)'", '"a", "b_*"'),
        ("bypass_query: '(\\?|&)preview='", '"preview"'),
    ],
)
def test_a_regex_that_is_refused_is_spelled_too(load, keys, advice):
    with pytest.raises(ConfigError, match="regular expression") as error:
        load(f"caching: {{{keys}}}")
    assert advice in str(error.value)


def test_names_that_only_look_odd_get_no_warning(load):
    rules = "[{path: '*.min.*'}, {path: '/wiki/A_(b)'}, {path: /c++/}, {path: /.well-known/}]"
    names = "bypass_cookies: ['*', '.AspNetCore.*', connect.sid], ignore_query: ['a[]', $top, _]"
    assert not list(warnings(load(f"caching: {{{names}, rules: {rules}}}")))


@given(st.text("ab()|?*+.[]\\^${}1,/", max_size=60), st.booleans())
def test_any_text_gives_a_short_list_of_globs(text, is_path):
    assert len(as_globs(text, is_path=is_path)) <= 24


@pytest.mark.parametrize(
    ("keys", "meant"),
    [
        ("caching: {ignore_cookies: a}", "caching.drop_cookies"),
        ("caching: {remove_cookies: a}", "caching.drop_cookies"),
        ("caching: {rules: [{path: /, strip_cookies: a}]}", "caching.drop_cookies"),
        ("strip-cookie: a", "caching.drop_cookies"),
        ("caching: {allow_cookies: a}", "caching.keep_cookies"),
        ("caching: {drop_query: a}", "caching.ignore_query"),
        ("caching: {ttl: 1m}", "caching.default_freshness"),
        ("proxy: {set_headers: {a: b}}", "proxy.set_request_headers"),
        ("proxy: {remove_headers: a}", "proxy.remove_request_headers"),
        ("caching: {set_request_headers: {a: b}}", "under publishers.NAME.proxy"),
        ("caching: {set_header: {a: b}}", "caching.set_headers"),
    ],
)
def test_a_wrong_key_is_pointed_to_the_one_that_does_that_job(load, keys, meant):
    with pytest.raises(ConfigError) as error:
        load(keys)
    (mistake,) = error.value.mistakes
    assert meant in mistake.suggestion
