"""The OpenAPI 3.1 description, made from the operations and their types."""

from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec

from tenure.admin.documents import Error
from tenure.admin.guard import Access
from tenure.admin.operations import OPERATIONS, Operation

PATH = "/api/v1/openapi.json"

_SCHEMAS = "#/components/schemas/"
_OF_THE_GUARD = {401: "The token is missing or wrong.", 403: "The sender may not do this."}
_OF_A_BODY = {
    400: "The request is not valid.",
    413: "The body is too large.",
    415: "The body is not `application/json`.",
}
_WHO = {
    Access.PROBE: "It needs no token.",
    Access.PUBLISHER: "A publisher's token may use it, for that publisher only.",
    Access.ADMIN: "A publisher's token may not use it.",
}


@cache
def description() -> dict[str, Any]:
    results = [Error, *(each.result for each in OPERATIONS if each.result)]
    _, schemas = msgspec.json.schema_components(results, ref_template=_SCHEMAS + "{name}")
    schemas |= {
        each.body.__name__: each.body.model_json_schema() for each in OPERATIONS if each.body
    }
    paths: dict[str, dict[str, Any]] = {}
    for each in OPERATIONS:
        paths.setdefault(each.path, {})[each.method.lower()] = _operation(each)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Tenure's admin API", "version": version("tenure")},
        # No token is needed on loopback if none is configured.
        "security": [{"token": []}, {}],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(operation: Operation) -> dict[str, Any]:
    is_probe = operation.access is Access.PROBE
    errors = {**({} if is_probe else _OF_THE_GUARD), **(_OF_A_BODY if operation.body else {})}
    failure = _content(operation.result if is_probe else Error)
    responses = {"200": {"description": "Done.", "content": _content(operation.result)}} | {
        str(status): {"description": meaning, "content": failure}
        for status, meaning in sorted({**errors, **operation.errors}.items())
    }
    text = {"schema": {"type": "string"}}
    parameters: list[dict[str, Any]] = [
        {"name": name, "in": "query", "description": meaning, **text}
        for name, meaning in operation.query.items()
    ]
    if "{name}" in operation.path:
        parameters.append({"name": "name", "in": "path", "required": True, **text})
    described: dict[str, Any] = {
        "operationId": operation.name,
        "summary": operation.summary,
        "description": _WHO[operation.access],
        "parameters": parameters,
        "responses": responses,
    }
    if operation.body:
        described["requestBody"] = {"required": True, "content": _content(operation.body)}
    if is_probe:
        described["security"] = []
    return described


def _content(model: type | None) -> dict[str, Any]:
    if model is None:
        return {"text/plain": {"schema": {"type": "string"}}}
    return {"application/json": {"schema": {"$ref": _SCHEMAS + model.__name__}}}
