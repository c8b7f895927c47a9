"""What programs may rely on of a running venue, as one fact a line."""

import json
import re

from tests.command_line import run
from tests.ops.monitoring.scrapes import address_of, get
from twinbook.cli.audit.replay_runner import VIEWS


def live_facts(scratch):
    """What a running venue and its gateway show to programs: routes, metrics and JSON keys."""
    primary, _ = scratch.wait_until_paired()
    scratch.wait(lambda: "standby_lag" in _metrics_of(scratch, primary), "a primary's metrics")
    for name in (primary, "gateway"):
        for metric in re.findall(r"^# TYPE (.*)", _metrics_of(scratch, name), re.MULTILINE):
            yield f"metric {metric}"
    yield from _route_facts(get(address_of(scratch, "gateway"), "/openapi.json").json())
    config, data = ("-c", scratch.config), scratch.folder / "a"
    for command, place in {
        "status": config,
        "doctor": config,
        "key list": config,
        "journal verify": [data],
        "snapshot list": [data],
        "snapshot verify": [data],
    }.items():
        printed = run(*command.split(), *place, "--json", status=None).stdout
        yield from (f"json {command}: {key}" for key in sorted(_keys_in(json.loads(printed))))
    for view in VIEWS:
        needs = {"life": ("--order", "native"), "statement": ("--account", "trader")}
        header = run("replay", data, "--view", view, *needs.get(view, ())).stdout.partition("\n")[0]
        yield from (f"csv {view}: {column}" for column in header.split(","))


def _metrics_of(scratch, name):
    return get(address_of(scratch, name), "/metrics").text


def _keys_in(value):
    if isinstance(value, list):
        return {key for each in value for key in _keys_in(each)}
    if not isinstance(value, dict):
        return set()
    return {*value, *(f"{key}.{inner}" for key in value for inner in _keys_in(value[key]))}


def _route_facts(description):
    """Read the gateway's OpenAPI document."""
    for path, operations in description["paths"].items():
        for method, operation in operations.items():
            yield f"http {method} {path}"
            for each in operation["parameters"]:
                yield f"http {method} {path}: {each['name']} in {each['in']}"
    for name, schema in description["components"]["schemas"].items():
        yield from (f"http {name}.{field}" for field in schema.get("properties", ()))
