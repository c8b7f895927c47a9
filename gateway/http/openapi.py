"""The OpenAPI description, generated from the routes so that the two cannot differ."""

import inspect
import re
from collections.abc import Iterable
from typing import Any

from pydantic import TypeAdapter

from twinbook.gateway.http import examples
from twinbook.gateway.http.errors import Code
from twinbook.gateway.http.requests import IdempotencyKey
from twinbook.gateway.http.responses import Failure, Outcome
from twinbook.gateway.http.routing import IDEMPOTENCY_HEADER, JSON, REPLAYED_HEADER, Route

Json = dict[str, Any]

REJECTIONS = {
    "403": "Rejected as `account_closed`; or `forbidden`",
    "404": "Rejected as `unknown_order`; or `not_found`",
    "422": "Rejected by a rule of the venue",
}
DESCRIPTION = """\
Orders, their history and market data, over HTTP and WebSocket. Where a route needs a key, send the
header `Authorization: Bearer KEY`.

Decimals, ids and times are strings, which no JSON parser rounds. A time counts nanoseconds since
1970. A request may give a whole number as a JSON number, but never a fraction.

Give each command an `Idempotency-Key`, and retry with the same one: the command then runs once."""


def describe(routes: Iterable[Route]) -> Json:
    """Return an OpenAPI 3.1 document."""
    schemas: Json = {}
    paths: Json = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "twinbook", "version": "1", "description": DESCRIPTION},
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route, schemas: Json) -> Json:
    summary, _, description = (inspect.getdoc(route.handler) or "").partition("\n\n")
    failures = "\n".join(f"- {c.status} `{c.name.lower()}`: {c.meaning}" for c in Code)
    responses: Json = {
        "200": {"description": "Done", **_content([route.returns], schemas, route.example)},
        "default": {"description": failures, **_content([Failure], schemas, examples.FAILURE)},
    }
    for media_type in route.media_types:
        kind = "object" if media_type == JSON else "string"
        responses["200"].setdefault("content", {})[media_type] = {"schema": {"type": kind}}
    if "content" not in responses["200"]:
        del responses["200"]
        responses["101"] = {"description": "The WebSocket is open"}
    if route.returns is Outcome:
        replayed = {"description": "`true` on an answer given before", "schema": {"type": "string"}}
        responses["200"]["headers"] = {REPLAYED_HEADER: replayed}
        for status, meaning in REJECTIONS.items():
            content = _content([Outcome] if status == "422" else [Outcome, Failure], schemas)
            responses[status] = responses["200"] | {"description": meaning, **content}
    operation = {
        "operationId": route.handler.__name__,
        "summary": summary,
        "description": description,
        "parameters": _parameters(route),
        "responses": responses,
        "security": [{"key": []}] if route.needs_key else [],
    }
    if route.body:
        content = _content([route.body], schemas, examples.BODIES[route.body.__name__])
        operation["requestBody"] = {"required": True, **content}
    return operation


def _parameters(route: Route) -> list[Json]:
    parameters: list[Json] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    if route.query:
        for name, schema in route.query.model_json_schema()["properties"].items():
            parameters.append({"name": name, "in": "query", "schema": _never_null(schema)})
    if route.returns is Outcome:
        schema = TypeAdapter(IdempotencyKey).json_schema()
        parameters.append({"name": IDEMPOTENCY_HEADER, "in": "header", "schema": schema})
    for parameter in parameters:
        if example := examples.PARAMETERS.get(parameter["name"]):
            parameter["example"] = example
    return parameters


def _never_null(schema: Json) -> Json:
    """A parameter is left out by not being there."""
    if "anyOf" not in schema:
        return schema
    kinds = [each for each in schema.pop("anyOf") if each != {"type": "null"}]
    given = {name: value for name, value in schema.items() if value is not None}
    inner: Json = kinds[0] if len(kinds) == 1 else {"anyOf": kinds}
    meanings = [each["description"] for each in (given, inner) if "description" in each]
    return inner | given | ({"description": ". ".join(meanings)} if meanings else {})


def _content(kinds: list[Any], schemas: Json, example: object = None) -> Json:
    """Refer to the schemas of some types, and add them to `schemas` with those of their parts."""
    references = []
    for kind in filter(None, kinds):
        schema = TypeAdapter(kind).json_schema(ref_template="#/components/schemas/{model}")
        schemas |= schema.pop("$defs", {})
        schemas[kind.__name__] = schema
        references.append({"$ref": f"#/components/schemas/{kind.__name__}"})
    if not references:
        return {}
    content = {"schema": references[0] if len(references) == 1 else {"anyOf": references}}
    return {"content": {JSON: content | ({"example": example} if example else {})}}
