"""Visitors of a site behind Tenure. Each is curl with a cookie jar."""

import html
import itertools
import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

HOST = "localhost"
_NUMBERS = itertools.count(1000)


@dataclass
class Page:
    status: int
    version: str
    headers: dict[str, str]
    text: str

    @property
    def hit(self):
        return "Tenure; hit" in self.headers["cache-status"]

    @property
    def seconds_left(self):
        return int(re.search(r"hit; ttl=(-?\d+)", self.headers["cache-status"])[1])

    def json(self):
        return json.loads(self.text)

    def field(self, name):
        """The value of a form's input."""
        tag = re.search(rf"""<input[^>]*name=["']{name}["'][^>]*>""", self.text)
        return html.unescape(re.search(r"""value=["']([^"']*)""", tag[0])[1])


class Visitor:
    """Arrives with analytics cookies that nobody else has."""

    def __init__(self, site):
        self._site, self.number = site, next(_NUMBERS)
        self._jar = site.folder / f"cookies-{self.number}"
        self._jar.touch()
        for name in ("_ga", "_ga_X1Y2Z3", "_gid", "_fbp", "_hjSessionUser_1", "OptanonConsent"):
            self.set_cookie(name, f"analytics.{self.number}")

    def set_cookie(self, name, value):
        with self._jar.open("a") as jar:
            print(HOST, "FALSE", "/", "FALSE", 0, name, value, sep="\t", file=jar)

    def get(self, path, headers=None, follow=True):
        return self._send(path, headers, ["--location"] if follow else [])

    def post(self, path, form, headers=None):
        fields = [("--data-urlencode", f"{name}={value}") for name, value in form.items()]
        headers = {"Origin": self._site.address} | (headers or {})
        return self._send(path, headers, ["--location", *itertools.chain(*fields)])

    def follow_campaign(self, path):
        query = f"utm_source=news&utm_campaign=campaign{self.number}&fbclid=campaign{self.number}"
        return self.get(f"{path}{'&' if '?' in path else '?'}{query}")

    def _send(self, path, headers, options):
        command = [
            *("curl", "--disable", "--silent", "--show-error", "--globoff", "--compressed"),
            *("--ipv4", "--noproxy", "*", "--max-time", "60", "--max-redirs", "5"),
            *("--cookie", self._jar, "--cookie-jar", self._jar),
            *("--write-out", "%{stderr}%{response_code} %{http_version} %{header_json}"),
            *(("--cacert", self._site.authority) if self._site.authority else ()),
            *(f"-H{name}: {value}" for name, value in (headers or {}).items()),
            *options,
            self._site.url + path,
        ]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stderr
        status, version, fields = done.stderr.split(" ", 2)
        joined = {name: ", ".join(values) for name, values in json.loads(fields).items()}
        return Page(int(status), version, joined, done.stdout)


def cached(site, path, headers=None):
    """A hit for a stranger. A page is stored a moment after its first visitor has it."""
    for _ in range(10):
        if (page := Visitor(site).get(path, headers)).hit:
            return page
    raise AssertionError(f"{path} is not cached: {page.headers}")


def check_a_crowd_shares(site, path, text):
    """Forty visitors from a campaign, eight at a time, cause at most two fetches of the page."""
    before = site.fetches(path)
    with ThreadPoolExecutor(8) as pool:
        pages = list(pool.map(lambda _: Visitor(site).follow_campaign(path), range(40)))
    for page in pages:
        assert page.status == 200
        assert text in page.text
        assert not re.search(r"campaign\d{4}|analytics\.\d{4}", page.text)
    assert 1 <= site.fetches(path) - before <= 2, [page.headers["cache-status"] for page in pages]
    return pages


def check_only_they_see(site, visitor, path, text, headers=None):
    """The visitor asks both before and after a stranger, whose copy may then be stored."""
    for _ in range(2):
        assert text in visitor.get(path, headers).text
        assert text not in Visitor(site).get(path).text


def check_an_edit_appears(site, path, edit, text):
    """The page is in the cache when `edit` is called, and the next visitor sees the new text."""
    assert text not in cached(site, path).text
    edit()
    assert text in Visitor(site).get(path).text
