"""Debian's Symfony with ESI, on PHP-FPM and nginx.

Debian has no FOSHttpCache, so the test sends the purges in that library's words.
"""

import shutil

import pytest

from tests.apps.hosting import PASSWORD, SITES
from tests.apps.visitors import (
    Visitor,
    check_a_crowd_shares,
    check_only_they_see,
)
from tests.support.programs import require

EVERYWHERE = {"X-Host": ".*", "X-Url": ".*", "X-Content-Type": ".*"}
PURGES = {
    "BAN": EVERYWHERE | {"X-Cache-Tags": "(^|,)(news|other)(,|$)"},
    "PURGEKEYS": {"xkey-purge": "news other"},
    "PURGETAGS": {"X-Cache-Tags": "news,other"},
}


@pytest.fixture
def site(hosting):
    for bundle in ("Framework", "Security", "Twig"):
        require(f"/usr/share/php/Symfony/Bundle/{bundle}Bundle")
    home = shutil.copytree(SITES / "symfony", hosting.folder / "www")
    (home / "news.txt").write_text("none yet")
    origin = hosting.php(home, environment={"PASSWORD": PASSWORD})
    return hosting.tenure("symfony", origin.port, origin.folder / "access.log", secure=True)


def test_symfony(site):
    # The first request compiles the application, which on a busy machine outlasts a shared fetch.
    Visitor(site).get("/login")
    pages = check_a_crowd_shares(site, "/", "<p>News: none yet</p><p>Hello, stranger</p>")
    assert site.fetches("/news") <= 2
    assert not any("x-cache-tags" in page.headers for page in pages)
    asking = Visitor(site).get("/?new", {"Surrogate-Capability": 'mine="ESI/1.0"'})
    assert "Hello, stranger" in asking.text

    shells = site.fetches("/")
    for name in ("alice", "bob"):
        user = signed_in(site, name)
        check_only_they_see(site, user, "/", f"Hello, {name}")
        check_only_they_see(site, user, "/account", f"Hello, {name}")
        assert "private" in user.get("/").headers["cache-control"]

    shopper = Visitor(site)
    shopper.set_cookie("basket", "pears")
    assert "pears" in shopper.get("/careless").text
    assert "empty" in Visitor(site).get("/careless").text

    for method in PURGES:
        publish(site, method)
        assert f"News: after {method}" in Visitor(site).get("/").text
    assert site.fetches("/") == shells


def signed_in(site, name):
    visitor = Visitor(site)
    form = {"_username": name, "_password": PASSWORD, "_target_path": "/account"}
    form["_csrf_token"] = visitor.get("/login").field("_csrf_token")
    assert f"Hello, {name}" in visitor.post("/login", form).text
    return visitor


def publish(site, method):
    (site.folder / "www" / "news.txt").write_text(f"after {method}")
    assert f"after {method}" not in Visitor(site).get("/").text
    site.purge(method, "/", PURGES[method])
