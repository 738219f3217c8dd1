"""Sets up Tenure, nginx and Varnish alike for a workload of the speed benchmark."""

import contextlib
import json
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from benchmarks import servers, zipf
from benchmarks.servers import HOST, Server
from benchmarks.wrk import SERVER_CORE
from tests.support.certificates import Authority

_NGINX_PUBLIC = """
    access_log access.log combined buffer=64k;
    proxy_cache_bypass $cookie_session;
    proxy_no_cache $cookie_session;
"""
_NGINX_TLS = """
    listen {address} ssl http2;
    keepalive_requests 1000000000;
    ssl_protocols TLSv1.3;
    ssl_certificate {certificate};
    ssl_certificate_key {key};
"""
_VARNISH_PUBLIC = r"""
    sub vcl_recv {
        if (req.http.Cookie ~ "(^|; *)session=") { return (pass); }
        unset req.http.Cookie;
    }
    sub vcl_backend_response { set beresp.do_gzip = true; }
"""


@dataclass(frozen=True, slots=True)
class Workload:
    title: str
    size: int
    protocol: Literal["http", "https", "h2"] = "http"
    compressed: bool = False
    folder: str = "public"
    urls: int = 200
    hot_tier: str = "64MiB"
    workers: int | None = None
    """If None, there is one, and it has a core to itself."""

    @property
    def public(self) -> bool:
        """A public site has an access log, visitors with cookies, and a cookie that bypasses."""
        return self.protocol != "http" or self.compressed

    @property
    def core(self) -> int | None:
        return SERVER_CORE if self.workers is None else None


@contextlib.contextmanager
def start(name: str, origin: Server, workload: Workload) -> Iterator[tuple[Server, str]]:
    """Yields the proxy, and the URL at which the load reaches it."""
    with servers.scratch_folder() as folder:
        tls = None
        if workload.protocol != "http":
            tls = {"address": f"{HOST}:{servers.free_ports(1)[0]}"}
            tls |= {kind: str(path) for kind, path in Authority(folder).issue(HOST).items()}
        if name == "varnish":
            starting = _varnish(origin, workload)
        elif name == "nginx":
            starting = _nginx(origin, workload, tls)
        else:
            starting = _tenure(origin, workload, tls, str(folder / "access.log"))
        with starting as proxy:
            yield proxy, proxy.url if tls is None else f"https://{tls['address']}"


def _tenure(
    origin: Server, workload: Workload, tls: dict[str, str] | None, log: str
) -> contextlib.AbstractContextManager[Server]:
    site: dict[str, Any] = {"origins": [origin.url]}
    config = {"cache": {"hot_tier": workload.hot_tier}, "publishers": {"site": site}}
    if workload.public:
        config["access_log"] = {"path": log}
        site["caching"] = {"bypass_cookies": ["session"], "compress": workload.compressed}
    if tls is not None:
        files = {kind: tls[kind] for kind in ("certificate", "key")}
        config["tls"] = {"listen": tls["address"], "certificates": [files]}
    flags = ("--workers", str(workload.workers or 1))
    return servers.tenure(*flags, config=json.dumps(config), core=workload.core)


def _nginx(
    origin: Server, workload: Workload, tls: dict[str, str] | None
) -> contextlib.AbstractContextManager[Server]:
    directives = zipf.NGINX_TUNING + (_NGINX_PUBLIC if workload.public else "")
    return servers.nginx_cache(
        origin,
        directives=directives + ("gzip on;" if workload.compressed else ""),
        listening="" if tls is None else _NGINX_TLS.format(**tls),
        core=workload.core,
        workers=workload.workers or 1,
    )


@contextlib.contextmanager
def _varnish(origin: Server, workload: Workload) -> Iterator[Server]:
    vcl = _VARNISH_PUBLIC if workload.public else ""
    with contextlib.ExitStack() as stack:
        proxy = stack.enter_context(servers.varnish(origin, vcl=vcl, core=workload.core))
        if workload.public:  # Its access log is a program of its own.
            command = [servers.find_program("taskset"), "-c", str(SERVER_CORE)]
            command += [servers.find_program("varnishncsa"), "-n", str(proxy.folder / "state")]
            command += ["-w", str(proxy.folder / "access.log")]
            log = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(log.terminate)
        yield proxy
