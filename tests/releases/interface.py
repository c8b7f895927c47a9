"""What programs may rely on, as one fact a line. A later release may only add to them."""

import dataclasses
import enum
import inspect
import re
import typing

import numpy as np
import typer
from pydantic import BaseModel

import twinbook
from tests.conftest import ROOT
from twinbook.cli.audit.replay_runner import VIEWS
from twinbook.cli.main import app
from twinbook.cli.orders import vocabulary
from twinbook.engine import records
from twinbook.engine.embedded import Depth, Indication, PriceLevel
from twinbook.engine.matcher import BOOKS
from twinbook.engine.model.catalog import Catalog, Instrument, Leg, Step
from twinbook.engine.structs import Struct
from twinbook.gateway.http.errors import Code
from twinbook.ops.doctor.checks import CHECKS
from twinbook.ops.drill.report import DrillReport
from twinbook.ops.drill.scenarios import SCENARIOS
from twinbook.ops.harness.reconciliation import Reconciliation
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.access.keys import KeyRole
from twinbook.replication.transport.codec import KINDS, SCHEMA, Bulk

VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
RETURNED = (Depth, PriceLevel, Indication, Catalog, Instrument, Leg, Step)


def facts():
    found = [
        *python_facts(),
        *command_facts("twinbook", typer.main.get_command(app)),
        *setting_facts(VenueSettings),
        *wire_facts(),
        *word_facts(),
    ]
    return list(dict.fromkeys(found))


def python_facts():
    for name in twinbook.__all__:
        yield from _value_facts(f"python {name}", getattr(twinbook, name))
    for kind in RETURNED:
        yield from (f"python returns {kind.__name__}.{name}" for name in _attributes_of(kind))


def _value_facts(name, value):
    yield name
    if isinstance(value, np.dtype):
        yield from _layout_facts(name, value)
    elif isinstance(value, int):
        yield f"{name} = {int(value)}"
    elif inspect.isfunction(value):
        yield from signature_facts(name, value)
    elif inspect.isclass(value):
        yield from _class_facts(name, value)


def _class_facts(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
    elif issubclass(kind, BaseException):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-1])
    else:
        yield from signature_facts(name, kind)
        for member, value in inspect.getmembers(kind, lambda value: not inspect.isbuiltin(value)):
            if re.fullmatch(r"[a-z].*|__a?(enter|exit|wait)__", member):
                yield from _value_facts(f"{name}.{member}", value)
        yield from (f"{name}.{each}" for each in _attributes_of(kind))


def _attributes_of(kind):
    """Yield the public fields of a class's objects."""
    yield from getattr(kind, "_fields", getattr(kind, "__dataclass_fields__", ()))
    for base in kind.__mro__:
        if base.__module__.startswith("twinbook"):
            yield from re.findall(r"self\.([a-z]\w*)(?::.*)? = ", inspect.getsource(base))


def signature_facts(name, function):
    parameters = inspect.signature(function).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and p.kind not in VARIADIC]
    yield f"{name} needs ({', '.join(required)})"
    for place, each in enumerate(parameters):
        where = f" at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({'*' * (each.kind in VARIADIC)}{each.name}{default}){where}"
        if typing.get_origin(each.annotation) is typing.Unpack:
            (terms,) = typing.get_args(each.annotation)
            yield from (f"{name}({term}=)" for term in typing.get_type_hints(terms))


def command_facts(name, command):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for given in range(len(arguments) + 1):  # an argument that became optional may still be given
        needed = [each for each in command.params if each.required or each in arguments[:given]]
        yield f"{name} needs ({', '.join(each.opts[0] for each in needed)})"
        needed = [each for each in command.params if each in needed or each.name == "config"]
        yield f"{name} needs ({', '.join(each.opts[0] for each in needed)})"  # likewise -c
    for each in command.params:
        if each in arguments:
            names = [f"argument {arguments.index(each)}"]
        else:
            names = [
                flag + " VALUE" * (not each.is_flag) for flag in each.opts + each.secondary_opts
            ]
        yield from (f"{name} {flag}" for flag in names)
        for choices in _classes_in(command.callback.__annotations__.get(each.name), enum.Enum):
            yield from (f"{name} {names[0]}: {word.value}" for word in choices)
    for word, part in getattr(command, "commands", {}).items():
        yield from command_facts(f"{name} {word}", part)


def setting_facts(section, path="setting "):
    fields = section.model_fields
    yield f"{path} needs ({', '.join(key for key in fields if fields[key].is_required())})"
    for key, field in fields.items():
        yield f"{path}{key}"
        for part in _classes_in(field.annotation, BaseModel):
            yield from setting_facts(part, f"{path}{key}.")


def _classes_in(annotation, base):
    if inspect.isclass(annotation) and issubclass(annotation, base):
        yield annotation
    for part in getattr(annotation, "__args__", ()):
        yield from _classes_in(part, base)


def wire_facts():
    for number, kind in sorted(KINDS.items()):
        yield f"wire {kind.__name__} = {number}"
        if issubclass(kind, Bulk):
            fields = ", ".join(field.name for field in dataclasses.fields(kind))
            yield f"wire {kind.__name__}: {fields} as {kind.header.format!r}"
    for node in SCHEMA.schema.node.nestedNodes:
        for field in getattr(SCHEMA, node.name).schema.node.struct.fields:
            yield f"wire {node.name}.{field.name}: {field.slot.type.which()} {field.slot.offset}"
    for name, value in vars(records).items():
        if inspect.isclass(value) and value.__module__ == records.__name__:
            if issubclass(value, Struct):
                yield from _layout_facts(f"record {name}", value.dtype)
            else:
                yield from _class_facts(f"record {name}", value)


def _layout_facts(name, dtype):
    yield f"{name} has {dtype.itemsize} bytes"
    for field, (kind, offset) in dtype.fields.items():
        if not field.startswith("spare"):
            yield f"{name}.{field}: {kind.str} at {offset}"


def word_facts():
    """The words that options take, and that programs match on."""
    manual = (ROOT / "docs/monitoring.md").read_text().partition("| `event` |")[2]
    documented = re.findall(r"^\| (`.*?) \|", manual.partition("\n\n")[0], re.MULTILINE)
    folders = (ROOT / "replication", ROOT / "ops")
    source = "".join(path.read_text() for folder in folders for path in folder.rglob("*.py"))
    events = [name for name in re.findall(r"\w+", " ".join(documented)) if f'"{name}"' in source]
    drill = DrillReport("", reconciliation=Reconciliation(0, 0, 0, 0, 0)).as_json()
    for what, words in {
        "view": VIEWS,
        "book": BOOKS,
        "key role": KeyRole,
        "scenario": SCENARIOS,
        "drill key": drill,
        "doctor check": CHECKS,
        "order column": vocabulary.COLUMNS,
        "log event": events,
        "http error": [code.name.lower() for code in Code],
    }.items():
        yield from (f"word {what}: {word}" for word in words)
