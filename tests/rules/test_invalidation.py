import pytest

from tenure.rules.invalidation import invalidated_targets, stands_for_get
from tests.support.messages import NOW, request, response

POST = request(method="POST", target="/a/b?c")


@pytest.mark.parametrize(
    ("location", "also"),
    [
        ("/d?e#f", [b"/d?e"]),
        ("../d", [b"/d"]),
        ("https://SITE.test:443", [b"/"]),
        ("/a/b?c", []),
        ("http://other.test/d", []),
        ("//site.test:81/d", []),
        ("http://[broken", []),
    ],
)
@pytest.mark.parametrize("name", ["Location", "Content-Location"])
def test_a_named_url_on_the_same_host_is_invalidated_too(name, location, also):
    assert invalidated_targets(POST, response(f"{name}: {location}")) == [b"/a/b?c", *also]


def test_only_a_successful_unsafe_or_unknown_method_invalidates():
    assert invalidated_targets(request(method="MKCOL"), response(status=303)) == [b"/"]
    assert invalidated_targets(request(method="OPTIONS"), response()) == []
    assert invalidated_targets(POST, response(status=403)) == []


def test_a_post_stands_for_get_only_if_it_says_so_to_nobody_in_particular():
    here, fresh = "Content-Location: b?c", "Cache-Control: max-age=9"
    assert stands_for_get(POST, response(here, fresh), NOW)
    assert not stands_for_get(POST, response(here), NOW)
    assert not stands_for_get(POST, response("Content-Location: b", fresh), NOW)
    personal = request("Cookie: a=b", method="POST", target="/a/b?c")
    assert not stands_for_get(personal, response(here, fresh), NOW)
