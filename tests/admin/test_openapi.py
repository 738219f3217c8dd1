from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate

CALLS = [
    ("GET", "/healthz", None, None),
    ("GET", "/readyz", None, None),
    ("GET", "/metrics", None, None),
    ("PATCH", "/api/v1/overrides/publishers/{name}", "news", {"budget": 2, "max_share": "60%"}),
    ("PATCH", "/api/v1/overrides/classes/{name}", "default", {"weight": 2}),
    ("GET", "/api/v1/overrides", None, None),
    ("GET", "/api/v1/status", "?history=true", None),
    ("POST", "/api/v1/explain", None, {"url": "news.example/a", "headers": {"Accept": "*/*"}}),
    ("POST", "/api/v1/purge", None, {"tag": "a", "soft": True}),
    ("POST", "/api/v1/reload", None, None),
    ("DELETE", "/api/v1/overrides/publishers/{name}", "news?key=budget", None),
    ("DELETE", "/api/v1/overrides/classes/{name}", "default", None),
    ("DELETE", "/api/v1/overrides", None, None),
]


async def test_every_operation_answers_as_described(start_node):
    node = await start_node(admin={"token": "all"}, publishers={"news": {"token": "own"}})
    await node.warm("news.example/a")
    description = await node.must("GET", "openapi.json", token="all")
    validate(description)
    paths = description["paths"]
    assert {(m.upper(), path) for path in paths for m in paths[path]} == {c[:2] for c in CALLS}

    def check(content, value):
        (media,) = content.values()
        OAS31Validator(media["schema"] | {"components": description["components"]}).validate(value)

    for method, path, rest, body in CALLS:
        operation, url = paths[path][method.lower()], path.removesuffix("{name}") + (rest or "")
        if body:
            check(operation["requestBody"]["content"], body)
        statuses = []
        for sent, token in [(body, "all"), (body, None), (body, "own"), (body and [], "all")]:
            status, answer = await node.call(method, url, sent, token)
            check(operation["responses"][str(status)]["content"], answer)
            statuses.append(status)
        assert statuses[0] == 200
        assert (statuses[1] == 200) == (operation.get("security") == [])
        assert (statuses[2] == 403) == ("may not" in operation["description"])
