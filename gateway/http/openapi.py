"""The OpenAPI description, generated from the routes so that the two cannot differ."""

import inspect
import re
from collections.abc import Iterable
from typing import Any

from pydantic import TypeAdapter

from twinbook.gateway.http.errors import Code
from twinbook.gateway.http.requests import IdempotencyKey
from twinbook.gateway.http.responses import Failure, Outcome
from twinbook.gateway.http.routing import IDEMPOTENCY_HEADER, JSON, REPLAYED_HEADER, Route

Json = dict[str, Any]


def describe(routes: Iterable[Route]) -> Json:
    """Return an OpenAPI 3.1 document."""
    schemas: Json = {}
    paths: Json = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "twinbook", "version": "1"},
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route, schemas: Json) -> Json:
    summary, _, description = (inspect.getdoc(route.handler) or "").partition("\n\n")
    failures = "\n".join(f"- {c.status} `{c.name.lower()}`: {c.meaning}" for c in Code)
    responses = {
        "200": {"description": "Done", **_content(route.returns, schemas)},
        "default": {"description": failures, **_content(Failure, schemas)},
    }
    if route.returns is Outcome:
        replayed = {"description": "`true` on an answer given before", "schema": {"type": "string"}}
        responses["200"]["headers"] = {REPLAYED_HEADER: replayed}
        responses["403"] = {
            "description": "Rejected as `account_closed`, with its events; or `forbidden`",
            **_content(Failure, schemas),
        }
        responses["404"] = responses["200"] | {"description": "Rejected: no such live order"}
        responses["422"] = responses["200"] | {"description": "Rejected by a rule of the venue"}
    operation = {
        "operationId": route.handler.__name__,
        "summary": summary,
        "description": description,
        "parameters": _parameters(route),
        "responses": responses,
        "security": [{"key": []}] if route.needs_key else [],
    }
    if route.body:
        operation["requestBody"] = {"required": True, **_content(route.body, schemas)}
    return operation


def _parameters(route: Route) -> list[Json]:
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    if route.query:
        for name, schema in route.query.model_json_schema()["properties"].items():
            parameters.append({"name": name, "in": "query", "schema": schema})
    if route.returns is Outcome:
        schema = TypeAdapter(IdempotencyKey).json_schema()
        parameters.append({"name": IDEMPOTENCY_HEADER, "in": "header", "schema": schema})
    return parameters


def _content(kind: Any, schemas: Json) -> Json:
    """Refer to a type's schema, which is added to `schemas` with those of its parts."""
    if kind is None:
        return {}
    schema = TypeAdapter(kind).json_schema(ref_template="#/components/schemas/{model}")
    schemas |= schema.pop("$defs", {})
    schemas[kind.__name__] = schema
    return {"content": {JSON: {"schema": {"$ref": f"#/components/schemas/{kind.__name__}"}}}}
