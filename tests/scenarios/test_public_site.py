"""Redirects, ACME challenges, edited requests, rewritten locations and error pages."""

import os

import pytest
from pydantic import ValidationError

from tenure.config.origin import ProxySettings
from tests.support.client import fetch
from tests.support.origin import CLOSE, reply
from tests.support.programs import free_port
from tests.support.site import FRESH

SECURE = {"X-Forwarded-Proto": "https"}
CHALLENGES = "/.well-known/acme-challenge"


async def test_redirects_keep_the_method_and_spare_purges(start_node):
    site = {"hosts": ["*"], "redirect": {"https": True, "host": "news.example"}}
    node = await start_node(
        publishers={"news": site},
        clients={"trusted_proxies": ["127.0.0.1"]},
        purge={"allow": ["127.0.0.1"]},
    )
    for _ in range(3):  # The last of these is a hot hit.
        await node.warm("news.example/a", headers=SECURE)
    assert (await node.get("news.example/a", SECURE)).status == 200
    for url, headers, method, status in [
        ("news.example/a", {}, "GET", 301),
        ("www.news.example/a", SECURE, "HEAD", 301),
        ("news.example/a", {}, "POST", 308),
    ]:
        answer = await node.get(url, headers, method=method)
        assert (answer.status, answer.headers["location"]) == (status, "https://news.example/a")
    assert len(node.origin.requests) == 1
    assert (await node.get("news.example/a", method="PURGE")).body.strip() == b'{"purged": 1}'


async def test_a_reload_redirects_what_was_hot(start_node, caplog):
    node = await start_node()
    for _ in range(3):
        await node.warm("news.example/a")
    node.write({"news": {"redirect": {"https": True}}})
    await node.must("POST", "reload")
    assert (await node.get("news.example/a", SECURE)).status == 301
    assert "list it in clients.trusted_proxies" in caplog.text


async def test_only_plain_files_in_the_folder_are_challenges(start_site, tmp_path):
    folder = tmp_path / CHALLENGES[1:]
    folder.mkdir(parents=True)
    (tmp_path / "secret").write_text("secret")
    (folder / "link").symlink_to(tmp_path / "secret")
    (folder / "large").write_bytes(bytes(5000))
    (folder / "folder").mkdir()
    os.mkfifo(folder / "pipe")
    tls = {"listen": "127.0.0.1:0", "acme_webroot": tmp_path}
    site = await start_site(config={"tls": tls | {"certificates": [{"certificate": folder / "c"}]}})
    for name in ("token", "link", "large", "folder", "pipe"):
        assert (await site.get(f"{CHALLENGES}/{name}")).status == 404
    assert not site.fetches
    (folder / "token").write_text("proof")
    assert (await site.get(f"{CHALLENGES}/token", {"Host": "new.example"})).body == b"proof"
    for name in ("../../secret", "..%2f..%2fsecret"):
        assert b"secret" not in (await site.get(f"{CHALLENGES}/{name}")).body


async def test_no_spelling_of_an_edited_field_reaches_the_origin(start_site):
    added = {"X-Plan": "free", "X-Forwarded-Prefix": "/blog"}
    proxy = {"set_request_headers": added, "remove_request_headers": ["X-Debug", "X-Real-IP"]}
    site = await start_site(proxy=proxy)
    sent = {"x-plan": "gold", "X_Plan": "gold", "X-Debug": "1", "x_debug": "1"}
    for method in ("GET", "POST", "TRACE"):
        await site.get("/", sent, method=method)
    assert site.asked("x-plan") == ["free", "free", None]
    assert site.asked("x-forwarded-prefix") == ["/blog", "/blog", None]
    for name in ("x_plan", "x-debug", "x_debug", "x-real-ip"):
        assert site.asked(name) == [None] * 3


async def test_visitors_share_what_the_origin_cannot_tell_apart(start_site):
    proxy = {"set_request_headers": {"Authorization": "Bearer ours"}}
    site = await start_site(proxy=proxy | {"remove_request_headers": ["Cookie"]})
    site.origin.on("/", reply(b"page", FRESH | {"Vary": "Cookie, Authorization"}))
    for name in "abcd":
        answer = await site.warm("/", {"Cookie": f"id={name}", "Authorization": f"Bearer {name}"})
        assert answer.body == b"page"
    assert (site.asked("authorization"), site.asked("cookie")) == (["Bearer ours"], [None])


async def test_a_set_credential_leaves_other_personal_answers_private(start_site):
    site = await start_site(proxy={"set_request_headers": {"Authorization": "Bearer ours"}})
    site.origin.on(
        "/", lambda sent: reply(sent.headers["cookie"].encode(), FRESH | {"Vary": "Cookie"})
    )
    for cookie in ("id=a", "id=b") * 3:
        assert (await site.warm("/", {"Cookie": cookie})).body == cookie.encode()


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"set_request_headers": {"Content_Length": "1"}}, "belongs to the connection"),
        ({"remove_request_headers": ["Transfer-Encoding"]}, "belongs to the connection"),
        ({"set_request_headers": {"host": "a"}}, "use proxy.host"),
        ({"set_request_headers": {"Range": "bytes=0-1"}}, "cannot use"),
        ({"set_request_headers": {"X-A": "b\r\nX-C: d"}}, "one line"),
        ({"remove_request_headers": ["X A"]}, "not the name of a header"),
    ],
)
def test_an_unsafe_edit_is_refused(settings, problem):
    with pytest.raises(ValidationError, match=problem):
        ProxySettings.model_validate(settings)


@pytest.mark.parametrize(
    "more", [{"caching": {"compress": True}}, {"proxy": {"remove_request_headers": ["Via"]}}]
)
async def test_a_loop_is_found_without_via(start_proxy, more):
    address = f"127.0.0.1:{free_port()}"
    site = {"origins": [f"http://{address}"], **more}
    proxy = await start_proxy({"listen": address, "publishers": {"site": site}})
    assert (await fetch(proxy.port, method="POST")).status == 508


async def test_a_rewritten_location_is_stored_and_invalidates(start_site):
    site = await start_site(proxy={"host": "app.internal"})
    moved = {"Location": "http://app.internal/page"}
    site.origin.on("/page", reply(b"one", FRESH), reply(b"two", FRESH))
    site.origin.on("/old", reply(headers=FRESH | moved, status=301))
    site.origin.on("/edit", reply(headers=moved, status=303))
    for host in ("site.example", "site.example:8080") * 2:
        answer = await site.warm("/old", {"Host": host})
        assert answer.headers["location"] == f"http://{host}/page"
    assert site.fetches == 2
    await site.warm("/page")
    await site.get("/edit", method="POST")
    assert (await site.get("/page")).body == b"two"


async def test_the_error_page_replaces_only_tenures_own_errors(start_node, tmp_path):
    (tmp_path / "all.html").write_text("<h1>{{status}} {{reason}}</h1>")
    (tmp_path / "news.json").write_text('{"error": "{{message}}"}')
    publishers = {"news": {"error_page": str(tmp_path / "news.json")}, "blog": {}}
    node = await start_node(publishers=publishers, error_page=str(tmp_path / "all.html"))
    node.origin.on("/cut", CLOSE)
    node.origin.on("/failing", reply(b"theirs", status=500))
    blog, news = await node.get("blog.example/cut"), await node.get("news.example/cut")
    assert (blog.status, blog.body) == (502, b"<h1>502 Bad Gateway</h1>")
    assert blog.headers["content-type"] == "text/html; charset=utf-8"
    assert blog.headers["cache-control"] == "no-store"
    assert news.body == b'{"error": "the origin gave no usable response (closed)."}'
    assert (await node.get("nobody.example/")).body == b"<h1>404 Not Found</h1>"
    assert (await node.get("blog.example/failing")).body == b"theirs"
