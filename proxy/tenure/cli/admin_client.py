"""Calls to a running Tenure's admin port."""

import http.client
import json
from pathlib import Path
from typing import Any

from tenure.config.admin import AdminSettings
from tenure.config.errors import StartupError
from tenure.config.loading import load_admin_settings

_TIMEOUT = 300
_REACHED_AT = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class AdminClient:
    """Finds the port and the token as `serve` does. Failures raise `StartupError`."""

    def __init__(self, config: Path | None, admin: str | None) -> None:
        address = admin.removeprefix("http://").rstrip("/") if admin else None
        self._settings: AdminSettings = load_admin_settings(config, address)

    def get(self, path: str, expected_key: str) -> dict[str, Any]:
        return self._call("GET", path, None, expected_key)

    def post(self, path: str, content: dict[str, object], expected_key: str) -> dict[str, Any]:
        return self._call("POST", path, json.dumps(content), expected_key)

    def _call(self, method: str, path: str, content: str | None, key: str) -> dict[str, Any]:
        listen = self._settings.listen
        try:
            status, body = self._exchange(method, path, content)
        except (OSError, http.client.HTTPException) as error:
            raise StartupError(
                f"No answer from the admin port at {listen}: {error}\n"
                "  Check that Tenure is running, and name its port with --admin or --config."
            ) from None
        answer = _json_object(body)
        if status == http.client.OK and key in answer:
            return answer
        if status == http.client.UNAUTHORIZED:
            raise StartupError("The admin token is missing or wrong. Set TENURE_ADMIN_TOKEN.")
        if "error" in answer:
            raise StartupError(f"Tenure answered {status}: {answer['error']}")
        raise StartupError(f"{listen} answered {status}, but it is not Tenure's admin port.")

    def _exchange(self, method: str, path: str, body: str | None) -> tuple[int, bytes]:
        # Unlike urllib, http.client follows no redirect and no HTTP_PROXY with the token.
        listen, token = self._settings.listen, self._settings.token
        headers = {"Content-Type": "application/json"}
        if token:
            headers["Authorization"] = f"Bearer {token.get_secret_value()}"
        host = _REACHED_AT.get(listen.host, listen.host)
        connection = http.client.HTTPConnection(host, listen.port, timeout=_TIMEOUT)
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()


def _json_object(body: bytes) -> dict[str, Any]:
    try:
        answer = json.loads(body)
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}
