"""The same shells give the same bytes behind Tenure and behind Varnish."""

import random

from benchmarks import esi
from tests.support.client import fetch
from tests.support.programs import require

INCLUDE = '<esi:include src="/one"/>'
PIECES = [
    *(INCLUDE, "<esi:include src='/one' />", '<esi:include\n src="two" alt="/one">'),
    *('<esi:include src="/dir/nested" onerror="continue"/>', '<esi:include src="../one"/>'),
    *('<esi:include src="http://site.example/one?a=1&amp;b=2"/>', "<esi:include src=/one />"),
    *('<esi:include src="/one" src="/one"/>', "<esi:include/>", "</esi:include>"),
    *('<esi:include alt="/one"/>', '<esi:include x y="1" src="/one"/>', '<esi:include src="/>'),
    *("<esi:remove>", "</esi:remove>", "<esi:remove>gone</esi:remove>", "<esi:remove/>"),
    *('<esi:comment text="a note"/>', "<esi:vars>", "</esi:vars>", f"<!--esi {INCLUDE} -->"),
    *("<!--esi <b>shown</b>-->", f"<!-- {INCLUDE} -->", f"<![CDATA[{INCLUDE}]]>"),
    *(f'<a title="{INCLUDE}">', "<b>", "</b>", "text", " ", "\n", "a > b", "é", "<ESI:include>"),
]


async def test_pages_of_every_kind_of_tag_have_the_bytes_that_varnish_gives(start_proxy, tmp_path):
    for program in ("varnishd", "nginx"):
        require(program)
    chance = random.Random(0)
    shells = [f"<p>{piece}</p>" for piece in PIECES]
    shells += ["<p>" + "".join(chance.choices(PIECES, k=6)) + "</p>" for _ in range(60)]
    files = {f"dir/{number}": shell for number, shell in enumerate(shells)}
    (tmp_path / "dir").mkdir()
    fragments = {"one": "[1]", "dir/two": "<i>2</i>", "dir/nested": '<u><esi:include src="two"/>'}
    for name, text in (files | fragments).items():
        (tmp_path / name).write_text(text)

    with esi.origin_of(tmp_path) as origin, esi.varnish(origin) as varnish:
        site = {"origins": [origin.url], "caching": {"esi": True}}
        proxy = await start_proxy({"publishers": {"site": site}})
        for name, shell in files.items():
            ours, theirs = [await fetch(port, f"/{name}") for port in (proxy.port, varnish.port)]
            assert (ours.status, ours.body) == (200, theirs.body), shell
