"""The project that `wagtail start` makes, with some plain Django views. Wagtail sends purges."""

import re
import shutil

import pytest

from tests.apps.hosting import INSTALLED, PASSWORD, SITES, from_the_manual, run
from tests.apps.visitors import (
    Visitor,
    check_a_crowd_shares,
    check_an_edit_appears,
    check_only_they_see,
)
from tests.support.programs import free_port, require

TOKEN = "csrfmiddlewaretoken"


@pytest.fixture
def site(hosting):
    wagtail, python = (require(INSTALLED / "python/bin" / name) for name in ("wagtail", "python"))
    home, port = hosting.folder / "project", free_port()
    home.mkdir()
    # Python would otherwise compile all of Django and Wagtail three times.
    environment = {"PYTHONDONTWRITEBYTECODE": ""}
    run(wagtail, "start", "blog", home, environment=environment)
    shutil.copytree(SITES / "django", home, dirs_exist_ok=True)
    site = hosting.tenure("django", port, hosting.folder / "django" / "output.log")
    with (home / "settings.py").open("a") as settings:
        settings.write(from_the_manual("django", "WAGTAILFRONTENDCACHE", site))
    environment |= {"DJANGO_SETTINGS_MODULE": "settings", "no_proxy": "*"}
    run(python, home / "install.py", str(site.proxy.port), PASSWORD, environment=environment)
    command = [python, home / "manage.py", "runserver", "--noreload", f"127.0.0.1:{port}"]
    hosting.serve("django", command, port, environment)
    return site


def test_django_and_wagtail(site):
    alice = signed_in(site)
    check_a_crowd_shares(site, "/greeting/", "Hello, stranger")
    check_a_crowd_shares(site, "/news/", "First title")
    check_only_they_see(site, alice, "/greeting/", "Hello, alice")
    check_only_they_see(site, alice, "/news/", "wagtail-userbar")
    check_a_protected_page(site)
    check_views_that_send_no_vary(site)
    assert len({Visitor(site).get("/form/").field(TOKEN) for _ in range(3)}) == 3

    def edit():
        path = "/admin/pages/90/edit/"
        form = {"title": "Second title", "slug": "news", "action-publish": "action-publish"}
        form |= {"comments-TOTAL_FORMS": 0, "comments-INITIAL_FORMS": 0}
        assert alice.post(path, form | {TOKEN: alice.get(path).field(TOKEN)}).status == 200

    check_an_edit_appears(site, "/news/", edit, "Second title")


def signed_in(site):
    visitor, path = Visitor(site), "/admin/login/"
    form = {"username": "alice", "password": PASSWORD, "next": "/admin/account/"}
    assert "alice" in visitor.post(path, form | {TOKEN: visitor.get(path).field(TOKEN)}).text
    return visitor


def check_a_protected_page(site):
    reader = Visitor(site)
    gate = reader.get("/locked/")
    action = re.search(r'action="([^"]+)"', gate.text)[1]
    reader.post(action, {"password": "sesame", "return_url": "/locked/", TOKEN: gate.field(TOKEN)})
    check_only_they_see(site, reader, "/locked/", "Behind a password")


def check_views_that_send_no_vary(site):
    shopper = Visitor(site)
    shopper.set_cookie("basket", "pears")
    check_only_they_see(site, shopper, "/basket/", "pears")
    check_only_they_see(site, Visitor(site), "/orders/", "key-7", {"X-Customer-Key": "key-7"})
    check_only_they_see(site, Visitor(site), "/results/", "Only the rows", {"HX-Request": "true"})
