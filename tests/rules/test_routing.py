import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.rules.routing import Route, Router, normalise_path

ROUTES = [
    Route(b"news.example", b"/", "news"),
    Route(b"news.example", b"/shop", "shop"),
    Route(b"news.example", b"/shop/images", "images"),
    Route(b"*.blog.example", b"/", "blog"),
    Route(b"*.eu.blog.example", b"/", "europe"),
    Route(b"vip.blog.example", b"/live", "live"),
    Route(b"[::1]", b"/", "local"),
]
ROUTER = Router(ROUTES)


@pytest.mark.parametrize(
    ("host", "target", "publisher"),
    [
        (b"news.example", b"/", "news"),
        (b"NEWS.example.:8080", b"*", "news"),
        (b"news.example", b"/shop", "shop"),
        (b"news.example", b"/shop?a=/", "shop"),
        (b"news.example", b"/shopping", "news"),
        (b"news.example", b"/shop/images/a.png", "images"),
        (b"news.example", b"//x/../%73hop/./a", "shop"),
        (b"news.example", b"/shop/%2e%2e/a", "news"),
        (b"a.b.c.d.blog.example", b"/", "blog"),
        (b"a.eu.blog.example", b"/", "europe"),
        (b"vip.blog.example", b"/live/1", "live"),
        (b"vip.blog.example", b"/other", "blog"),
        (b"[::1]", b"/", "local"),
        (b"[::1]:80", b"/", "local"),
        (b"blog.example", b"/", None),
        (b"myblog.example", b"/", None),
        (b"news.example.org", b"/", None),
        (b"", b"/", None),
    ],
)
def test_the_most_exact_host_wins_and_then_the_longest_path(host, target, publisher):
    assert ROUTER.route(host, target) == publisher


def test_a_star_takes_what_nobody_else_does():
    router = Router([Route(b"*", b"/", "rest"), *ROUTES])
    assert [router.route(host, b"/") for host in (b"", b"x", b"news.example")] == [
        "rest",
        "rest",
        "news",
    ]
    assert router.is_named(b"a.blog.example")
    assert not router.is_named(b"x")


@pytest.mark.parametrize(
    ("target", "path"),
    [
        (b"/a/b?c=/../d", b"/a/b"),
        (b"/a//b/", b"/a/b/"),
        (b"/a/./b/..", b"/a/"),
        (b"/../../a", b"/a"),
        (b"/%61%2Fb", b"/a/b"),
        (b"/a\\..\\b", b"/b"),
        (b"/.well-known/%zz", b"/.well-known/%zz"),
    ],
)
def test_paths_are_read_as_an_origin_reads_them(target, path):
    assert normalise_path(target) == path


@given(
    st.lists(st.sampled_from([b"/", b"shop", b"ping", b"images", b"a", b"?"]), max_size=6),
    st.integers(1, 20),
)
def test_a_prefix_reaches_the_publisher_of_every_url_below_it(parts, length):
    target = b"/" + b"".join(parts)
    owners = ROUTER.publishers_under(b"news.example", target[:length])
    assert ROUTER.route(b"news.example", target) in owners
