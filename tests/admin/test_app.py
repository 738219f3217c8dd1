import asyncio

import pytest

from tenure.config.errors import StartupError

PAGE = "news.example/a"
TOKEN = {"admin": {"token": "hunter2"}}


async def test_metrics_count_requests_under_labels_that_no_client_chose(start_site):
    site = await start_site()
    await site.store(PAGE)
    assert (await site.send("GET", "stranger.example/"))[0] == 404
    status, text = await site.admin("GET", "/metrics")
    assert status == 200
    assert 'tenure_requests_total{publisher="news",result="hit"} 1.0' in text
    assert 'tenure_requests_total{publisher="blog",result="miss"} 0.0' in text
    assert 'tenure_occupancy_objects{publisher="news"} 1.0' in text
    assert "stranger" not in text


async def test_a_draining_proxy_is_alive_but_not_ready(start_site):
    site = await start_site()
    assert await site.admin("GET", "/readyz") == (200, {"ready": True, "store": True})
    await site.proxy.worker.stop_serving()
    assert (await site.admin("GET", "/readyz"))[0] == 503
    assert (await site.admin("GET", "/healthz"))[0] == 200


async def test_a_bad_purge_is_explained_and_changes_nothing(start_site):
    site = await start_site()
    await site.store(PAGE)
    for body, status, reason in [
        (b"{", 400, "Invalid JSON"),
        (b"[" * 60_000, 400, "Invalid JSON"),
        (b'{"tag": "\xff"}', 400, "Invalid JSON"),
        (b"[]", 400, "object"),
        (b"{}", 400, "one of"),
        (b'{"tag": "a", "publisher": "news"}', 400, "one of"),
        (b'{"tags": ["a"]}', 400, "tags"),
        (b'{"prefix": " "}', 400, "prefix"),
        (b'{"prefix": "*"}', 400, "with its host"),
        (b'{"tag": "a", "soft": "no"}', 400, "soft"),
        (b'{"tag": "a b"}', 400, "one at a time"),
        (b'{"url": "/a"}', 400, "with its host"),
        (b'{"url": "ftp://news.example/a"}', 400, "with its host"),
        (b'{"url": "http://stranger.example/a"}', 404, "no publisher"),
        (b'{"publisher": "nwes"}', 404, "Did you mean 'news'?"),
        (b" " * 100_000, 413, "too large"),
    ]:
        headers = {"Content-Type": "application/json"}
        answer = await site.admin("POST", "/api/v1/purge", data=body, headers=headers)
        assert answer[0] == status, body[:50]
        assert reason in answer[1]["error"]
    assert (await site.admin("GET", "/api/v1/purge"))[0] == 405
    assert await site.changed() == []


async def test_neither_a_web_page_nor_a_relay_can_use_the_port(start_site):
    site = await start_site()
    await site.store(PAGE)
    for headers in [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": site.proxy.url},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "127.0.0.1.rebound.example"},
        {"X-Forwarded-For": "203.0.113.9"},
    ]:
        assert (await site.purge(headers, url=PAGE))[0] == 403, headers
        assert (await site.admin("GET", "/metrics", headers=headers))[0] == 403, headers
    as_form = await site.admin("POST", "/api/v1/purge", data=f'{{"url": "{PAGE}"}}')
    assert as_form[0] == 415
    assert await site.changed() == []

    own_page = {"Origin": site.proxy.admin_url, "Sec-Fetch-Site": "same-origin"}
    assert await site.purge(own_page, url=PAGE) == (200, {"purged": 1})


async def test_a_token_guards_everything_but_the_probes(start_site):
    site = await start_site(TOKEN)
    for value in ("", "Bearer", "Bearer hunter", "Bearer hünter2", "Basic hunter2"):
        assert (await site.purge({"Authorization": value}, tag="a"))[0] == 401
    assert (await site.admin("GET", "/metrics"))[0] == 401
    assert (await site.admin("GET", "/healthz"))[0] == 200
    assert (await site.admin("GET", "/readyz"))[0] == 200
    headers = {"Authorization": "Bearer hunter2", "Host": "cache-1.internal"}
    assert (await site.purge(headers, tag="a"))[0] == 200


async def test_a_malformed_request_puts_no_token_in_the_log(start_site, caplog):
    site = await start_site(TOKEN)
    address = site.proxy.worker.admin_address
    reader, writer = await asyncio.open_connection(address.host, address.port)
    writer.write(b"GET /metrics HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer hunter2\x00\r\n\r\n")
    assert b" 400 " in await reader.readline()
    writer.close()
    assert "hunter2" not in caplog.text


async def test_it_will_not_listen_beyond_loopback_without_a_token(start_site):
    with pytest.raises(StartupError, match=r"admin\.token"):
        await start_site({"admin": {"listen": "192.0.2.1:0"}})


@pytest.mark.parametrize("fields", [b"Content-Encoding: gzip", b"Transfer-Encoding: chunked"])
async def test_a_body_that_cannot_be_decoded_gets_400_and_no_traceback(start_site, caplog, fields):
    address = (await start_site()).proxy.worker.admin_address
    reader, writer = await asyncio.open_connection(address.host, address.port)
    length = b"Content-Length: 4\r\n" if b"gzip" in fields else b""
    writer.write(b"POST /api/v1/purge HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n")
    writer.write(b"Content-Type: application/json\r\n%b%b\r\n\r\nxx\r\n" % (length, fields))
    assert b" 400 " in (await reader.read())[:13]
    writer.close()
    assert "Traceback" not in caplog.text
