import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from ruamel.yaml import YAML

from tenure.config.errors import ConfigError
from tenure.config.yaml_file import MAX_BYTES, read_file, read_text


def refusal(text):
    with pytest.raises(ConfigError) as caught:
        read_text(text, "a.yaml")
    (mistake,) = caught.value.mistakes
    return mistake


def test_scalars_stay_text_and_keys_know_their_lines():
    document = read_text("# top\nno: 007\nlist:\n  - 1.0\n  - ~\n", "a.yaml")
    assert document.value == {"no": "007", "list": ["1.0", None]}
    assert (document.lines["no",], document.lines["list", 1]) == (2, 5)


def test_a_merge_gives_way_to_own_keys_and_to_earlier_merges():
    document = read_text("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {<<: [*a, *b], x: 3}", "")
    assert document.value["c"] == {"x": "3", "y": "1", "z": "2"}
    assert document.mistakes == []


def test_a_repeated_key_names_both_lines():
    (mistake,) = read_text("a:\n  b: 1\n  c: 1\n  b: 2\n", "a.yaml").mistakes
    assert str(mistake).startswith("a.yaml:4: a.b: this key is already set on line 2")


def test_tags_build_nothing():
    document = read_text("a: !!python/object/apply:os.getpid []", "")
    assert document.value == {"a": []}
    assert "tags are not supported" in document.mistakes[0].problem


@pytest.mark.parametrize(
    ("text", "line", "advice"),
    [
        ("a:\n\tb: 1", 2, "tabs"),
        ("a: 1\nhosts: [*.example.com]", 2, "quotes around a value that starts with '*'"),
        ('a: 1\nb: "open\nc: 2\nd: 3', 2, "Close the quotes"),
        ("a: [1, 2\nb: 2\nc: 3", 1, "Close each ["),
        ("a: 1\n---\nb: 2", 2, "one document"),
        ("a:\n    b: 1\n  c: 2", 3, "indentation"),
        ("a: 1\nb:\xa02\nc: 3", 2, "ordinary space"),
        ("```yaml\na: 1\n```", 1, "backticks"),
        ("a: 1\nb: \x00", 2, "Remove it"),
    ],
)
def test_bad_syntax_has_a_line_and_advice(text, line, advice):
    mistake = refusal(text)
    assert mistake.line == line
    assert advice in mistake.suggestion


@pytest.mark.parametrize(
    "value", ["*hunter2", '"hunter2', "hunter2: x", "!hunter2!x y", "@hunter2"]
)
def test_a_syntax_error_does_not_quote_the_file(value):
    assert "hunter2" not in str(refusal(f"token: {value}"))


@pytest.mark.parametrize("use", ["[{}]", "{{<<: [{}]}}"])
def test_aliases_cannot_multiply_without_limit(use):
    lines = [f"a{n}: &a{n} " + use.format(", ".join([f"*a{n - 1}"] * 9)) for n in range(1, 12)]
    assert "keys and values" in refusal("\n".join(["a0: &a0 {}", *lines])).problem


@pytest.mark.parametrize("text", ["a: &a [*a]", "a: &a {<<: *a}", "[" * 40 + "]" * 40, "- " * 5000])
def test_nesting_is_limited(text):
    assert "nested" in refusal(text).problem


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_marked_encodings_and_windows_line_ends_are_read(tmp_path, encoding):
    (tmp_path / "a").write_bytes("a: é\r\nb: 2\r\n".encode(encoding))
    assert read_file(tmp_path / "a").value == {"a": "é", "b": "2"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "a: cannot be read: No such file"),
        (b"a: 1\nb: \xe9\n", "a:2: this is not UTF-8"),
        (b"#" * (MAX_BYTES + 1), "larger than the limit"),
    ],
    ids=["missing", "latin-1", "large"],
)
def test_a_file_that_cannot_be_used_says_why(tmp_path, content, message):
    if content:
        (tmp_path / "a").write_bytes(content)
    with pytest.raises(ConfigError, match=message):
        read_file(tmp_path / "a")


PIECES = [*"[]{}:,-?&*!|>'\"%#\n \ta1\\", "<<", ": ", "---", "%YAML 1.", "\\UFFFFFFFF", "!<"]


@given(st.lists(st.sampled_from(PIECES)).map("".join))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(ConfigError):
        assert isinstance(read_text(text, "").value, dict | list | str | None)
    with contextlib.suppress(ConfigError):
        assert isinstance(read_text(f"#{'-' * 9000}\n{text}", "").value, dict | list | str | None)


PADDING = "".join(f"k{n}: v\n" for n in range(2000))


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("a: [" + "1," * 250_000 + "]", "keys and values"),
        ("a:\n" + "- 1\n" * 250_000, "keys and values"),
        ("a: 1\n" * 125_000, "keys and values"),
        (PADDING + "a: &a [" + "1," * 500 + "]\nb: [" + "*a," * 500 + "]", "keys and values"),
        (PADDING + "a: &a {<<: *a}", "nested"),
        (PADDING + "a: " + "[" * 400_000, "nested"),
    ],
    ids=["flow", "block", "one key", "aliases", "merge", "depth"],
)
def test_a_large_file_over_a_limit_never_reaches_the_slow_parser(monkeypatch, text, problem):
    monkeypatch.delattr(YAML, "compose")
    assert problem in refusal(text).problem


def test_a_large_file_is_read_like_a_small_one():
    overriding = "".join(f"p{n}: {{<<: *a, list: ~}}\n" for n in range(500))
    document = read_text("a: &a {x: no, list: [" + "1," * 500 + "]}\n" + overriding, "")
    assert document.value["p499"] == {"x": "no", "list": None}
    assert read_text(PADDING + "a: &a.b 1\nb: *a.b", "").value["b"] == "1"
    assert refusal(PADDING + "a: *b").line == 2001
