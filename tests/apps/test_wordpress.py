"""Debian's WordPress on MariaDB, PHP-FPM and nginx, with the manual's plugin for purges."""

import getpass
import shutil
from pathlib import Path

import pytest

from benchmarks import servers
from tests.apps.hosting import PASSWORD, SITES, from_the_manual, run
from tests.apps.visitors import (
    Visitor,
    cached,
    check_a_crowd_shares,
    check_an_edit_appears,
    check_only_they_see,
)
from tests.support.programs import free_port, require

POST = "/hello-world/"


@pytest.fixture
def database(hosting):
    """The path of MariaDB's socket."""
    server, port = require("mariadbd"), free_port()
    # A socket's path must be short.
    socket = hosting.enter_context(servers.scratch_folder()) / "socket"
    data = hosting.folder / "data"
    (data / "blog").mkdir(parents=True)
    # Without grant tables, MariaDB starts on an empty folder and takes any user.
    options = [f"--user={getpass.getuser()}", f"--datadir={data}", "--skip-grant-tables"]
    options += [f"--socket={socket}", "--bind-address=127.0.0.1", f"--port={port}"]
    options += ["--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0"]
    hosting.serve("mariadb", [server, "--no-defaults", *options], port)
    return socket


@pytest.fixture(params=["", "/blog"], ids=["http", "https-two-workers-subfolder"])
def site(request, hosting, database):
    subfolder, root = request.param, hosting.folder / "www"
    home = root / subfolder.lstrip("/")
    require("/usr/share/wordpress/wp-content/themes/twentytwentyone")
    copy_following_links(require("/usr/share/wordpress"), home)
    environment = {"DATABASE_SOCKET": str(database)}
    origin = hosting.php(root, f"{subfolder}/index.php", environment)
    log = origin.folder / "access.log"
    site = hosting.tenure(
        "wordpress", origin.port, log, secure=bool(subfolder), subfolder=subfolder
    )

    plugins = home / "wp-content" / "mu-plugins"
    plugins.mkdir(exist_ok=True)
    shutil.copy(SITES / "wordpress" / "test-plugin.php", plugins)
    shutil.copy(SITES / "wordpress" / "wp-config.php", home)
    shutil.copy(SITES / "wordpress" / "install.php", home)
    (home / "site.php").write_text(
        f"<?php define('WP_HOME', '{site.url}'); define('WP_SITEURL', WP_HOME);\n"
        + from_the_manual("wordpress", "HTTP_X_FORWARDED_PROTO", site)
    )
    run(require("php"), home / "install.php", PASSWORD, environment=environment)
    (plugins / "tenure.php").write_text(from_the_manual("wordpress", "'PURGE'", site))
    return site


def copy_following_links(source, target):
    """Debian links to libraries in other packages, some of which need not be installed."""

    def dangling(folder, names):
        return [name for name in names if not Path(folder, name).exists()]

    shutil.copytree(source, target, ignore=dangling)


def test_wordpress(site):
    # The first request compiles WordPress, which on a busy machine outlasts a shared fetch.
    Visitor(site).get("/sample-page/")
    pages = check_a_crowd_shares(site, POST, "Welcome to WordPress")
    assert {page.version for page in pages} == {"2" if site.authority else "1.1"}
    assert all("content-encoding" in page.headers for page in pages)
    check_a_campaign_link_cannot_cause_a_loop(site)
    check_a_redirect_keeps_each_visitors_campaign(site)

    alice, bob = signed_in(site, "alice"), signed_in(site, "bob")
    check_only_they_see(site, alice, POST, "Logged in as alice")
    assert "content-encoding" in alice.get(POST).headers  # nginx still compresses what bypasses.
    check_only_they_see(site, bob, POST, "Logged in as bob")
    check_only_they_see(site, alice, "/?p=90&preview=true", "Not yet public")
    nonce = {"X-WP-Nonce": alice.get("/wp-admin/admin-ajax.php?action=rest-nonce").text}
    for route in ("/wp-json/wp/v2/users/me?", "/?rest_route=/wp/v2/users/me&"):
        check_only_they_see(site, alice, route + "context=edit", "alice@example.invalid", nonce)
    check_signed_in_users_get_stored_styles(site, alice)

    check_a_protected_post(site)
    check_a_comment_that_awaits_moderation(site)
    member = Visitor(site)
    member.set_cookie("club_card", "carol")
    check_only_they_see(site, member, "/members/", "Member: carol")

    def edit():
        assert alice.post("/wp-json/wp/v2/posts/1", {"content": "Rewritten"}, nonce).status == 200

    check_an_edit_appears(site, POST, edit, "Rewritten")


def signed_in(site, name):
    visitor = Visitor(site)
    visitor.get("/wp-login.php")
    form = {"log": name, "pwd": PASSWORD, "testcookie": 1}
    form["redirect_to"] = f"{site.url}/wp-admin/profile.php"
    assert f"{name}@example.invalid" in visitor.post("/wp-login.php", form).text
    return visitor


def check_a_campaign_link_cannot_cause_a_loop(site):
    """WordPress redirects this URL to the same one without its last character."""
    assert Visitor(site).get("/?utm_source=news&").status == 200
    assert Visitor(site).get("/", follow=False).status == 200


def check_a_redirect_keeps_each_visitors_campaign(site):
    for source in ("one", "two"):
        redirect = Visitor(site).get(f"/hello-world?utm_source={source}", follow=False)
        assert redirect.headers["location"] == f"{site.url}{POST}?utm_source={source}"


def check_signed_in_users_get_stored_styles(site, user):
    style = "/wp-content/themes/twentytwentyone/style.css"
    cached(site, style)
    assert user.get(style).hit


def check_a_protected_post(site):
    reader = Visitor(site)
    back = {"Referer": f"{site.url}/locked/"}
    reader.post("/wp-login.php?action=postpass", {"post_password": "sesame"}, back)
    check_only_they_see(site, reader, "/locked/", "Behind a password")


def check_a_comment_that_awaits_moderation(site):
    commenter = Visitor(site)
    form = {"comment_post_ID": 1, "comment": "Still unapproved", "wp-comment-cookies-consent": 1}
    form |= {"author": "Dave", "email": "dave@example.invalid"}
    commenter.post("/wp-comments-post.php", form)
    check_only_they_see(site, commenter, POST, "Still unapproved")
    check_only_they_see(site, commenter, POST, "dave@example.invalid")
