"""Files on nginx."""

import base64
import os

from tests.apps.visitors import Visitor, check_a_crowd_shares, check_only_they_see


def test_static_files(hosting):
    root = hosting.folder / "www"
    (root / "staff").mkdir(parents=True)
    (root / "staff" / "index.html").write_text("For staff only")
    (hosting.folder / "users").write_text("alice:{PLAIN}sesame\n")
    page = root / "index.html"
    page.write_text("<p>A paragraph</p>\n" * 200)
    os.utime(page, (0, 1e9))
    origin = hosting.nginx(f"""
        root {root};
        add_header X-Cookies $http_cookie;
        location /staff/ {{
            auth_basic staff;
            auth_basic_user_file {hosting.folder}/users;
            add_header Cache-Control "public, max-age=600";
        }}
    """)
    site = hosting.tenure("static", origin.port, origin.folder / "access.log")

    pages = check_a_crowd_shares(site, "/", "A paragraph")
    assert all("content-encoding" in page.headers for page in pages)

    visitor = Visitor(site)
    visitor.set_cookie("unknown", "mine")
    assert visitor.get("/").hit
    assert visitor.get("/").seconds_left <= 300
    versioned = visitor.get("/?v=2")
    assert not versioned.hit
    assert "x-cookies" not in versioned.headers

    credentials = {"Authorization": f"Basic {base64.b64encode(b'alice:sesame').decode()}"}
    check_only_they_see(site, visitor, "/staff/", "For staff only", credentials)
