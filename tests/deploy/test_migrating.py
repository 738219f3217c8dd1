"""The examples and keys of docs/migrating.md."""

import re
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from tenure.config.schema import shape_of
from tenure.config.settings import Settings
from tests.deploy.files import ROOT
from tests.support.certificates import Authority
from tests.support.client import fetch
from tests.support.origin import Origin, reply

PAGE = (ROOT / "docs/migrating.md").read_text("utf-8")
FROM_NGINX, FROM_VARNISH = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize("example", [FROM_NGINX, FROM_VARNISH], ids=["nginx", "varnish"])
def test_tenure_check_accepts_the_example(example, tenure, tmp_path):
    files = Authority(tmp_path).issue("shop.example")
    Path(files["certificate"]).rename(tmp_path / "shop.pem")
    Path(files["key"]).rename(tmp_path / "shop.key")
    file = tmp_path / "tenure.yaml"
    file.write_text(example.replace("/var/log/tenure", str(tmp_path)))
    status, _, errors = tenure("check", file)
    assert (status, errors) == (0, "")


def test_every_key_in_the_text_exists():
    keys = {
        ".".join(path).removeprefix("publishers.NAME.") for path, _ in shape_of(Settings).walk()
    }
    groups = "admin|access_log|cache|caching|clients|proxy|purge|tls"
    named = set(re.findall(rf"`((?:{groups})\.[a-z_.]+)[`:]", PAGE))
    assert len(named) > 30
    assert named - keys == set()


async def is_shared(start_proxy, example, first, second, response_headers):
    """Whether the second request is answered with what the first one fetched."""
    config = YAML(typ="safe").load(example)
    async with Origin(reply(b"page", response_headers)) as origin:
        publishers = {
            name: {**publisher, "origins": [origin.url]}
            for name, publisher in config["publishers"].items()
        }
        proxy = await start_proxy({"publishers": publishers})
        for target, headers in (first, second):
            answer = await fetch(proxy.port, target, {"Host": "shop.example", **headers})
            assert answer.status == 200
            assert "x-powered-by" not in answer.headers
            await proxy.settle()
        return "; hit" in answer.headers["cache-status"]


@pytest.mark.parametrize(
    ("example", "first", "second", "from_origin", "shared"),
    [
        ("nginx", "/", ("/", {"Cache-Control": "no-cache", "Cookie": "seen=1"}), {}, True),
        ("nginx", "/", ("/", {"Cookie": "session=1"}), {}, False),
        ("nginx", "/", ("/", {"Cookie": "currency=EUR"}), {}, False),
        ("nginx", "/checkout/a", ("/checkout/a", {}), {}, False),
        ("nginx", "/api/a", ("/api/a", {}), {}, False),
        ("nginx", "/assets/a", ("/assets/a", {}), {"Cache-Control": "no-cache"}, True),
        ("varnish", "/?a=1&b=2", ("/?b=2&utm_source=x&a=1", {"Cookie": "seen=1"}), {}, True),
        ("varnish", "/", ("/", {"Cookie": "login_7=1"}), {}, False),
        ("varnish", "/", ("/", {"X-Device": "phone"}), {}, False),
        ("varnish", "/admin/", ("/admin/", {}), {}, False),
        ("varnish", "/static/", ("/static/", {"Cookie": "login_7=1"}), {"Set-Cookie": "a=1"}, True),
    ],
)
async def test_the_example_shares_what_the_original_does(
    start_proxy, example, first, second, from_origin, shared
):
    text = {"nginx": FROM_NGINX, "varnish": FROM_VARNISH}[example]
    headers = {"X-Powered-By": "app", **from_origin}
    assert await is_shared(start_proxy, text, (first, {}), second, headers) == shared
