import itertools
import random
import re

import pytest

from tenure.purge import expressions


@pytest.mark.parametrize(
    ("expression", "tags"),
    [
        (rb"(^|,)(a\-1|b\.c|d\|e|f\(1\))(,|$)", [b"a-1", b"b.c", b"d|e", b"f(1)"]),
        (rb"((^|\,)/foo($|\,))|((^|\,)/bar($|\,))", [b"/foo", b"/bar"]),
        (rb"(?:^|\s)node:(1|2)(\s|$)", [b"node:1", b"node:2"]),
        (rb"^posts?$", [b"posts", b"post"]),
        (rb"(^|,)a", None),
        (rb"a(,|$)", None),
        (rb"^a.b$", None),
        (rb"^a,b$", None),
        (rb"^a\d$", None),
        (rb"(?i)^a$", None),
        (rb"^(a$", None),
        (b"^" + b"(a|b)" * 40 + b"$", None),
    ],
)
def test_whole_tags(expression, tags):
    assert expressions.whole_tags(expression) == tags


def test_thousands_of_magentos_tags_are_still_tags():
    tags = [b"cat_p_%d" % number for number in range(3000)]
    assert expressions.whole_tags(b"|".join(b"((^|,)%b(,|$))" % tag for tag in tags)) == tags


def test_hosts():
    assert expressions.hosts(rb"^((www\.)?A.example|b:81)$") == [
        b"www.a.example",
        b"a.example",
        b"b:81",
    ]
    assert expressions.hosts(rb"a.example") is None
    assert expressions.hosts(rb"^.*\.example$") is None


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_what_is_read_without_an_engine_agrees_with_one():
    pieces = [b"a", b"b", b"/", b"^/", b"$", b"|", b"(", b")", b"?", b".*", b".", b"*", b"(a|b)"]
    paths = [b"/" + bytes(rest) for n in range(4) for rest in itertools.product(b"ab/", repeat=n)]
    chance, read = random.Random(1), 0
    for _ in range(6000):
        expression = chance.choice([b"^/", b"^/", b""]) + b"".join(
            chance.choices(pieces, k=chance.randint(0, 5))
        )
        try:
            engine = re.compile(expression)
        except re.error:
            continue
        matching = [path for path in paths if engine.search(path)]
        assert all(path.startswith(expressions.fixed_start(expression)) for path in matching)
        if expressions.matches_everything(expression):
            assert matching == paths, expression
        if targets := expressions.targets(expression):
            read += 1
            assert matching == [
                path
                for path in paths
                if any(path == text if whole else path.startswith(text) for text, whole in targets)
            ], expression
    assert read > 500
