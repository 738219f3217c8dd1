"""Runs an application's servers, and `tenure serve` in front of them with a preset."""

import contextlib
import json
import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from benchmarks import servers
from tests.apps.visitors import HOST
from tests.support.certificates import Authority
from tests.support.programs import free_port, missing, require

SITES = Path(__file__).parent / "sites"
MANUAL = Path(__file__).parents[2] / "docs" / "presets"
INSTALLED = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tenure" / "apps"
"""Where the script `install` puts what comes from PyPI and npm."""
PASSWORD = "Only-for-this-test-1"

_PHP_FPM = """
[global]
error_log = {folder}/errors.log
daemonize = no
[site]
listen = 127.0.0.1:{port}
pm = static
pm.max_children = 4
clear_env = no
php_admin_value[error_log] = {folder}/errors.log
php_admin_value[session.save_path] = {folder}
"""
# As in Debian's own config, nginx compresses, but not for a request with Via.
_NGINX_FOR_PHP = r"""
root {root};
gzip on;
index index.php;
absolute_redirect off;
location / {{ try_files $uri $uri/ {front}$is_args$args; }}
location ~ \.php$ {{
    include /etc/nginx/fastcgi.conf;
    fastcgi_param HTTP_HOST $http_host;
    fastcgi_pass 127.0.0.1:{port};
}}
"""


@dataclass
class Site:
    folder: Path
    address: str
    """The scheme, host and port that visitors use."""
    subfolder: str
    proxy: servers.Server
    origin_log: Path
    authority: Path | None

    @property
    def url(self):
        return self.address + self.subfolder

    def fetches(self, path):
        """How often the origin's own log has this path, with any query."""
        line = re.escape(f'"GET {self.subfolder}{path.partition("?")[0]}') + "[? ]"
        return len(re.findall(line, self.origin_log.read_text()))

    def purge(self, method, path, headers):
        """Send a purge as applications do, with the proxy's own address as its Host."""
        request = Request(self.proxy.url + path, method=method, headers=headers)
        build_opener(ProxyHandler({})).open(request).close()


class Hosting(contextlib.ExitStack):
    """Stops every server that it started when its block ends."""

    def __init__(self, folder):
        super().__init__()
        require("curl")
        self.folder = folder

    def serve(self, name, command, port, environment=None):
        """The server's output goes to `name/output.log`."""
        (self.folder / name).mkdir(exist_ok=True)
        command = [str(word) for word in command]
        environment = os.environ | (environment or {})
        server = servers.running(command, self.folder / name, port, environment=environment)
        return self.enter_context(server)

    def nginx(self, directives):
        require("nginx")
        return self.enter_context(servers.nginx(directives, access_log=True))

    def php(self, root, front="/index.php", environment=None):
        """nginx and PHP-FPM. `front` is the script that answers paths which are not files."""
        programs = sorted(Path("/usr/sbin").glob("php-fpm*")) or missing("PHP-FPM is not installed")
        folder, port = self.folder / "php", free_port()
        folder.mkdir()
        (folder / "fpm.conf").write_text(_PHP_FPM.format(folder=folder, port=port))
        command = [programs[-1], "--allow-to-run-as-root", "--fpm-config", folder / "fpm.conf"]
        self.serve("php", command, port, environment)
        return self.nginx(_NGINX_FOR_PHP.format(root=root, front=front, port=port))

    def tenure(self, preset, origin_port, origin_log, *, secure=False, subfolder=""):
        """A secure site has HTTPS and two workers. Purges come to the plain port either way."""
        publisher = {"origins": [f"http://127.0.0.1:{origin_port}"], "preset": preset}
        config = {"publishers": {"site": publisher}, "purge": {"allow": ["127.0.0.1"]}}
        authority = None
        if secure:
            issuer, port = Authority(self.folder), free_port()
            tls = {"listen": f"127.0.0.1:{port}", "certificates": [issuer.issue(HOST)]}
            config |= {"tls": tls, "workers": 2}
            authority = issuer.path
        proxy = self.enter_context(servers.tenure(config=json.dumps(config, default=str)))
        address = f"https://{HOST}:{port}" if secure else f"http://{HOST}:{proxy.port}"
        return Site(self.folder, address, subfolder, proxy, origin_log, authority)


def run(*command, environment=None, folder=None):
    done = subprocess.run(
        command, env=os.environ | (environment or {}), cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def from_the_manual(preset, containing, site):
    """The block of code that the preset's page gives, with this site's Tenure as its address."""
    page = (MANUAL / f"{preset}.md").read_text()
    blocks = re.findall(r"^```\w+\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    (block,) = (block for block in blocks if containing in block)
    return block.replace("127.0.0.1:8080", f"127.0.0.1:{site.proxy.port}")
