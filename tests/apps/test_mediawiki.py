"""Debian's MediaWiki on SQLite, PHP-FPM and nginx. It sends its own purges."""

import pytest

from tests.apps.hosting import PASSWORD, from_the_manual, run
from tests.apps.visitors import (
    Visitor,
    cached,
    check_a_crowd_shares,
    check_an_edit_appears,
    check_only_they_see,
)
from tests.support.programs import require

SETTINGS = """
$wgArticlePath = '/wiki/$1';
$wgUsePathInfo = true;
$wgPingback = $wgUseInstantCommons = $wgEnableEmail = false;
$wgCacheDirectory = $wgTmpDirectory = $wgUploadDirectory = __DIR__;
$wgRateLimits = [];
"""
MAIN_PAGE = "/wiki/Main_Page"


@pytest.fixture(params=[False, True], ids=["http", "https-two-workers"])
def site(request, hosting):
    source, home = require("/usr/share/mediawiki"), hosting.folder / "wiki"
    home.mkdir()
    settings = home / "LocalSettings.php"
    environment = {"MW_CONFIG_FILE": str(settings)}
    origin = hosting.php(source, environment=environment)
    log = origin.folder / "access.log"
    site = hosting.tenure("mediawiki", origin.port, log, secure=request.param)
    run(
        *(require("php"), f"{source}/maintenance/install.php", "--confpath", home),
        *("--dbtype", "sqlite", "--dbpath", home, "--server", site.url, "--scriptpath", ""),
        *("--skins", "Vector", "--pass", PASSWORD, "Wiki", "Alice"),
        environment=environment,
    )
    with settings.open("a") as file:
        file.write(SETTINGS + from_the_manual("mediawiki", "$wgUseCdn", site))
    return site


def test_mediawiki(site):
    alice = signed_in(site)
    check_a_crowd_shares(site, MAIN_PAGE, "MediaWiki has been installed")
    check_only_they_see(site, alice, MAIN_PAGE, '"wgUserName":"Alice"')
    check_only_they_see(site, alice, "/api.php?action=query&meta=userinfo&format=json", "Alice")
    check_an_address_stays_with_its_visitor(site)

    styles = "/load.php?lang=en&modules=skins.vector.styles.legacy&only=styles"
    cached(site, styles)
    assert alice.get(styles).hit

    check_an_edit_appears(site, MAIN_PAGE, lambda: save(alice, "Main Page", "Redone"), "Redone")
    check_a_star_in_a_title_is_no_wildcard(site, alice)


def signed_in(site):
    visitor, path = Visitor(site), "/index.php?title=Special:UserLogin&returnto=Special:BlankPage"
    form = {"wpName": "Alice", "wpPassword": PASSWORD, "authAction": "login"}
    form["wpLoginToken"] = visitor.get(path).field("wpLoginToken")
    assert '"wgUserName":"Alice"' in visitor.post(path, form).text
    return visitor


def save(user, title, text):
    tokens = user.get("/api.php?action=query&meta=tokens&format=json").json()["query"]["tokens"]
    form = {"action": "edit", "format": "json", "title": title, "text": text}
    answer = user.post("/api.php", form | {"token": tokens["csrftoken"]})
    assert answer.json()["edit"]["result"] == "Success"


def check_an_address_stays_with_its_visitor(site):
    """MediaWiki names anonymous visitors by their addresses, in a redirect and in the API."""
    for path in ("/wiki/Special:MyTalk", "/api.php?action=query&meta=userinfo&format=json"):
        for _ in range(2):
            page = Visitor(site).get(path, follow=False)
            assert "127.0.0.1" in page.text + page.headers.get("location", "")
            assert not page.hit


def check_a_star_in_a_title_is_no_wildcard(site, user):
    save(user, "Main*", "First draft")
    cached(site, MAIN_PAGE)
    check_an_edit_appears(site, "/wiki/Main*", lambda: save(user, "Main*", "Second"), "Second")
    assert Visitor(site).get(MAIN_PAGE).hit
