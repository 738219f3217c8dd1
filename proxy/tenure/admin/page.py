"""The status page's files. They hold no figures, so they need no token."""

from importlib.resources import files

from aiohttp import web

FILES = {
    "/": ("index.html", "text/html"),
    "/page/status.css": ("status.css", "text/css"),
    "/page/status.js": ("status.js", "text/javascript"),
    "/page/charts.js": ("charts.js", "text/javascript"),
    "/page/text.js": ("text.js", "text/javascript"),
    "/page/icon.svg": ("icon.svg", "image/svg+xml"),
}

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)


async def answer_file(name: str, content_type: str, request: web.Request) -> web.Response:
    body = (files("tenure.admin") / "static" / name).read_bytes()
    return web.Response(body=body, content_type=content_type, charset="utf-8")
