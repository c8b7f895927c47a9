"""The index and the API's documentation, as pages that need no script and no other file."""

import base64
import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from importlib import resources
from typing import Any

from aiohttp import web

from twinbook.gateway.http.routing import HTML, JSON

Json = dict[str, Any]

_STYLE = (resources.files(__package__) / "pages.css").read_text()
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
_POLICY = f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; img-src data:"
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
}


def respond_with_page(page: str) -> web.Response:
    """Return a page as a response."""
    return web.Response(text=page, content_type=HTML, headers=_HEADERS)


def index_page(links: Mapping[str, str]) -> str:
    """Return a list of paths, each with what it is for."""
    rows = [(f'<a href=".{path}">{path}</a>', escape(text)) for path, text in links.items()]
    return _page("twinbook", f"<main><h1>twinbook</h1>{_table(('path', 'has'), rows)}</main>")


def docs_page(document: Json) -> str:
    """Return an OpenAPI document for reading."""
    operations = [
        (f'<b class="{method}">{method.upper()}</b> {escape(path)}', operation)
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    ]
    contents = [f'<a href="#{each["operationId"]}">{name}</a>' for name, each in operations]
    contents += ['<a href="#errors">Errors</a>', '<a href="#types">Types</a>']
    schemas = sorted(document["components"]["schemas"].items())
    errors = operations[0][1]["responses"]["default"]
    main = [
        f"<h1>twinbook API</h1>{_prose(document['info']['description'])}",
        '<p>This page is made from <a href="openapi.json">openapi.json</a>.</p>',
        *(_section(each["operationId"], name, _operation(each)) for name, each in operations),
        _section("errors", "Errors", [_prose(errors["description"]), _content(errors)]),
        '<h1 id="types">Types</h1>',
        *(_section(name, escape(name), _fields(schema)) for name, schema in schemas),
    ]
    return _page("twinbook API", f"<nav>{''.join(contents)}</nav><main>{''.join(main)}</main>")


def _page(title: str, body: str) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style>'
        f"<body>{body}</body></html>"
    )


def _section(anchor: str, heading: str, parts: Iterable[str]) -> str:
    return f'<section id="{escape(anchor)}"><h2>{heading}</h2>{"".join(parts)}</section>'


def _operation(operation: Json) -> Iterator[str]:
    key = "It needs a key." if operation["security"] else "It needs no key."
    yield _prose(f"{operation['summary']} {key}\n\n{operation['description']}")
    yield _table(
        ("parameter", "in", "type", "meaning"),
        [
            (_code(each["name"]), each["in"], _type(each["schema"]), _meaning(each["schema"]))
            for each in operation["parameters"]
        ],
    )
    if body := operation.get("requestBody"):
        yield f"<h3>Body</h3>{_content(body)}"
    for status, response in operation["responses"].items():
        if status != "default":
            yield f"<h3>{status}: {_inline(response['description'])}</h3>{_content(response)}"


def _content(message: Json) -> str:
    if not (content := message.get("content", {}).get(JSON)):
        return ""
    example = content.get("example")
    shown = f"<pre>{escape(json.dumps(example, indent=2))}</pre>" if example else ""
    return f"<p>{_type(content['schema'])}</p>{shown}"


def _fields(schema: Json) -> Iterator[str]:
    yield _prose(schema.get("description", ""))
    required = schema.get("required", ())
    yield _table(
        ("field", "type", "always there", "meaning"),
        [
            (_code(name), _type(field), "yes" * (name in required), _meaning(field))
            for name, field in schema.get("properties", {}).items()
        ],
    )


def _type(schema: Json) -> str:
    if name := escape(schema.get("$ref", "").rpartition("/")[2]):
        return f'<a href="#{name}">{name}</a>'
    if "anyOf" in schema:
        return " or ".join(map(_type, schema["anyOf"]))
    if "enum" in schema:
        return ", ".join(map(_code, schema["enum"]))
    if schema.get("items"):
        return f"list of {_type(schema['items'])}"
    return escape(schema.get("type", "any"))


def _meaning(schema: Json) -> str:
    parts = [
        each["description"] for each in (schema, *schema.get("anyOf", ())) if "description" in each
    ]
    if schema.get("maximum", 2**53) < 2**53:
        parts.append(f"At most {schema['maximum']}")
    if (default := schema.get("default")) is not None:
        parts.append(f"By default `{json.dumps(default).strip(chr(34))}`")
    return _inline(". ".join(parts))


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
    return body and f"<table><tr><th>{'</th><th>'.join(headings)}</th></tr>{body}</table>"


def _prose(markdown: str) -> str:
    """Format paragraphs, lists and code, which is all that the descriptions use."""
    return "".join(
        f"<ul>{''.join(f'<li>{_inline(line[2:])}</li>' for line in block.splitlines())}</ul>"
        if block.startswith("- ")
        else f"<p>{_inline(block)}</p>"
        for block in markdown.strip().split("\n\n")
    )


def _inline(markdown: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(markdown))


def _code(text: object) -> str:
    return f"<code>{escape(str(text))}</code>"
