"""Drupal, WooCommerce and Magento, which the tests have no package for.

These origins send the headers that the applications' sources show. They check that the presets do
what their comments say, and not that the real applications behave so.
"""

import itertools
import threading
from http.cookies import SimpleCookie
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.apps.visitors import (
    Visitor,
    cached,
    check_a_crowd_shares,
    check_an_edit_appears,
    check_only_they_see,
)


def imitate(hosting, preset, answer):
    """`answer(path, headers, cookies)` returns a body and a list of fields."""
    log = hosting.folder / "origin.log"
    log.touch()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            jar = SimpleCookie(self.headers["Cookie"] or "")
            body, fields = answer(self.path, self.headers, {name: jar[name].value for name in jar})
            self.send_response(200)
            if "Content-Type" not in dict(fields):
                self.send_header("Content-Type", "text/html")
            for field in [("Content-Length", len(body)), *fields]:
                self.send_header(*field)
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, template, *values):
            with log.open("a") as file:
                print(template % values, file=file)

    server = hosting.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever, args=[0.02]).start()
    hosting.callback(server.shutdown)
    return hosting.tenure(preset, server.server_port, log)


def test_drupal(hosting):
    node = {"title": "First title"}

    def drupal(path, headers, cookies):
        if user := cookies.get("SSESS0123abcd"):
            return f"Hello, {user}", [("Cache-Control", "must-revalidate, no-cache, private")]
        fields = [("Cache-Control", "max-age=300, public"), ("Vary", "Cookie")]
        fields += [("Expires", "Sun, 19 Nov 1978 05:00:00 GMT"), ("Cache-Tags", "node:1 rendered")]
        return node["title"], fields

    site = imitate(hosting, "drupal", drupal)
    pages = check_a_crowd_shares(site, "/node/1", "First title")
    assert not any("cache-tags" in page.headers for page in pages)

    alice = Visitor(site)
    alice.set_cookie("SSESS0123abcd", "alice")
    check_only_they_see(site, alice, "/node/1", "Hello, alice")

    def edit():
        node["title"] = "Second title"
        site.purge("BAN", "/tags", {"Cache-Tags": "node:1 node_list"})

    check_an_edit_appears(site, "/node/1", edit, "Second title")


def test_woocommerce(hosting):
    visits = itertools.count()

    def woocommerce(path, headers, cookies):
        cart = cookies.get("wp_woocommerce_session_0123abcd", "empty")
        fields = [("Cache-Control", "no-cache, must-revalidate, max-age=0")]
        return f"Cart: {cart}, visit {next(visits)}", fields if path == "/panier/" else []

    site = imitate(hosting, "wordpress", woocommerce)
    check_a_crowd_shares(site, "/shop/", "Cart: empty")

    shopper = Visitor(site)
    for name in ("sbjs_session", "tk_ai", "store_notice0123abcd"):
        shopper.set_cookie(name, "1")
    assert shopper.get("/shop/").hit
    shopper.set_cookie("wp_woocommerce_session_0123abcd", "pears")
    check_only_they_see(site, shopper, "/shop/", "pears")

    for path in (
        "/panier/",
        "/shop/?add-to-cart=7",
        "/?wc-ajax=get_refreshed_fragments",
        "/wc-api/gateway/",
        "/thanks/?key=wc_order_abc",
        "/wp-json/wc/store/v1/cart",
    ):
        assert Visitor(site).get(path).text != Visitor(site).get(path).text, path


def test_wordpress_shares_only_the_uploads_that_strangers_get(hosting):
    def wordpress(path, headers, cookies):
        if "members" in path and not cookies:
            return "Please sign in", []
        return f"File {path}", [("Content-Type", "image/png")]

    site = imitate(hosting, "wordpress", wordpress)
    alice = Visitor(site)
    alice.set_cookie("wordpress_logged_in_0123abcd", "alice")

    cached(site, "/wp-content/uploads/logo.png")
    assert alice.get("/wp-content/uploads/logo.png").hit
    assert Visitor(site).get("/wp-content/uploads/members.png").text == "Please sign in"
    check_only_they_see(site, alice, "/wp-content/uploads/members.png", "File")


class Magento:
    """The session `trader` is in a group with its own prices."""

    menu = "First menu"

    def __call__(self, path, headers, cookies):
        session = cookies.get("PHPSESSID", "new")
        group = "trade" if "trader" in (session, headers["Authorization"]) else "retail"
        fields = [("Set-Cookie", f"PHPSESSID={session}; Path=/")]
        if path.startswith("/customer/"):
            return f"Hello, {session}", [*fields, ("Cache-Control", "no-store, no-cache")]
        fields += [("Cache-Control", "max-age=86400, public, s-maxage=86400")]
        if path.startswith("/graphql"):
            return f"{group} prices in {headers['Content-Currency'] or 'USD'}", fields
        if group == "trade":
            fields += [("Set-Cookie", "X-Magento-Vary=trade; Path=/")]
        elif "X-Magento-Vary" in cookies:
            fields += [("Set-Cookie", "X-Magento-Vary=deleted; Max-Age=0; Path=/")]
        if path.startswith("/page_cache/"):
            return self.menu, [*fields, ("X-Magento-Tags", "cat_c")]
        menu = f'<esi:include src="http://{headers["Host"]}/page_cache/block/esi/" />'
        return f"<html>{menu} {group} prices</html>", [*fields, ("X-Magento-Tags", "cat_p_1,store")]


def test_magento(hosting):
    shop = Magento()
    site = imitate(hosting, "magento", shop)
    pages = check_a_crowd_shares(site, "/bag.html", "First menu retail prices")
    assert sum("set-cookie" in page.headers for page in pages) <= site.fetches("/bag.html")
    assert all("no-store" in page.headers["cache-control"] for page in pages)
    assert not any("x-magento-tags" in page.headers for page in pages)
    assert "public" in Visitor(site).get("/static/version1/a.css").headers["cache-control"]

    # The trader's first request has no X-Magento-Vary yet, and so has a guest's key.
    trader = Visitor(site)
    trader.set_cookie("PHPSESSID", "trader")
    check_only_they_see(site, trader, "/hat.html", "trade prices")
    check_only_they_see(site, trader, "/customer/section/load/", "Hello, trader")
    expired = Visitor(site)
    expired.set_cookie("X-Magento-Vary", "trade")
    assert "retail prices" in expired.get("/cap.html").text
    assert "trade prices" in trader.get("/cap.html").text
    assert "trade prices" in trader.get("/cap.html").text
    assert site.fetches("/cap.html") == 2

    query = "/graphql?query={products}"
    check_only_they_see(site, trader, query, "trade prices")
    check_only_they_see(site, Visitor(site), query, "trade prices", {"Authorization": "trader"})
    assert "EUR" in Visitor(site).get(query, {"Content-Currency": "EUR"}).text
    assert "USD" in cached(site, query).text

    shop.menu = "Second menu"
    site.purge("PURGE", "/", {"X-Magento-Tags-Pattern": "((^|,)cat_c(,|$))"})
    assert "Second menu" in Visitor(site).get("/bag.html").text
