"""The operator's own page for the errors that Tenure makes."""

import html
import mimetypes
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator

from tenure.config.units import format_size

_LARGEST = 256 * 2**10


@dataclass(frozen=True, slots=True)
class ErrorPage:
    content_type: bytes
    template: bytes

    @classmethod
    def read(cls, path: Path) -> Self:
        """Raises `ValueError` if the file cannot be used."""
        try:
            with path.open("rb") as file:
                template = file.read(_LARGEST + 1)
        except OSError as error:
            raise ValueError(
                f"cannot read {path} ({error.strerror}); check the path and its mode"
            ) from None
        if len(template) > _LARGEST:
            raise ValueError(f"{path} is over {format_size(_LARGEST)}; use a smaller page")
        kind = mimetypes.guess_type(path)[0] or "text/html"
        return cls(f"{kind}; charset=utf-8".encode(), template)

    def render(self, code: int, message: str) -> bytes:
        page = self.template.replace(b"{{status}}", b"%d" % code)
        page = page.replace(b"{{reason}}", HTTPStatus(code).phrase.encode())
        return page.replace(b"{{message}}", html.escape(message).encode())


def _check_file(path: Path) -> Path:
    ErrorPage.read(path)
    return path


ErrorPageFile = Annotated[Path, AfterValidator(_check_file)]
