"""A Next.js application with the App Router, built and run as in production."""

import re
import shutil

import pytest

from tests.apps.hosting import INSTALLED, SITES, run
from tests.apps.visitors import Visitor, cached, check_a_crowd_shares, check_only_they_see
from tests.support.programs import free_port, require


@pytest.fixture
def site(hosting):
    node, modules = require("node"), require(INSTALLED / "node" / "node_modules")
    home, port = shutil.copytree(SITES / "nextjs", hosting.folder / "project"), free_port()
    (home / "node_modules").symlink_to(modules)
    program, environment = f"{modules}/next/dist/bin/next", {"NEXT_TELEMETRY_DISABLED": "1"}
    run(node, program, "build", environment=environment, folder=home)
    command = [node, "--require", home / "log-requests.js", program, "start", home]
    command += ["--hostname", "127.0.0.1", "--port", port]
    origin = hosting.serve("next", command, port, environment)
    return hosting.tenure("nextjs", port, origin.folder / "output.log", secure=True)


@pytest.mark.timeout(300)
def test_nextjs(site):
    alice = Visitor(site)
    assert "Hello, alice" in alice.post("/login", {"name": "alice"}).text
    page, *_ = check_a_crowd_shares(site, "/article", "The published article")
    check_the_routers_data_is_kept_apart(site)
    check_only_they_see(site, alice, "/account", "Hello, alice")
    check_only_they_see(site, alice, "/members", "For members only")

    editor = Visitor(site)
    editor.get("/draft")
    check_only_they_see(site, editor, "/article", "Not yet public")

    article = cached(site, "/article")
    assert article.headers["cache-control"] == "s-maxage=31536000"
    assert article.seconds_left <= 60
    script = re.search(r'src="(/_next/static/[^"]+)"', page.text)[1]
    cached(site, script)
    assert alice.get(script).seconds_left > 86400


def check_the_routers_data_is_kept_apart(site):
    for path in ("/article", "/article?_rsc=wrong"):
        data, page = cached(site, path, {"RSC": "1"}), cached(site, path)
        assert data.headers["content-type"].startswith("text/x-component")
        assert page.headers["content-type"].startswith("text/html")
