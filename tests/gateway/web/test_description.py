"""The OpenAPI description: its examples, and a real gateway's answers to generated requests."""

import hypothesis
import pytest
import schemathesis
from openapi_schema_validator import validate as validate_value
from openapi_spec_validator import validate
from schemathesis.specs.openapi import checks

from tests.gateway.web.users import User
from twinbook.ops.settings.reader import read_key

CHECKS = [
    schemathesis.checks.not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
EXAMPLES = 12  # for each route


@pytest.fixture
def document(trader):
    return trader.get("/openapi.json")


def test_it_is_valid_and_each_example_fits_its_schema(document):
    validate(document)
    for path, methods in document["paths"].items():
        for operation in methods.values():
            messages = [operation.get("requestBody", {}), operation["responses"].get("200", {})]
            for content in (each.get("content", {}).get("application/json") for each in messages):
                if content and path not in ("/openapi.json", "/v1/console"):
                    schema = content["schema"] | {"components": document["components"]}
                    validate_value(content["example"], schema)


def test_schemathesis_finds_no_server_error_and_no_answer_outside_it(
    scratch, document, trader, other
):
    other.post("rests", "sell", "99.50", "4")
    trader.post("a", "buy", "99.50", "4")
    operator = User(scratch, key=read_key(scratch.venue.settings.operator_key_file))
    schema, statuses = schemathesis.openapi.from_dict(document), {}
    for operation in (each.ok() for each in schema.get_all_operations()):
        trader.call("DELETE", "/v1/orders")
        if operation.method.upper() != "POST":  # the examples are about this order
            trader.post("a")
        user = operator if operation.path == "/v1/console" else trader
        statuses[operation.label] = exercise(operation, user)
    unreached = {label for label, seen in statuses.items() if 200 not in seen}
    assert unreached == {"GET /v1/stream", "GET /v1/market"}


def exercise(operation, user):
    """Send an operation's examples, and then valid and invalid requests. Return the statuses."""
    statuses = set()

    def send(case):
        case.headers = {**(case.headers or {}), "Authorization": f"Bearer {user.key}"}
        if not statuses:  # all the examples have one key
            case.headers.pop("Idempotency-Key", None)
        response = case.call(base_url=f"http://{user.address}", proxies={"http": ""})
        case.validate_response(response, checks=CHECKS)
        statuses.add(response.status_code)

    def run(strategy, count):
        settings = hypothesis.settings(
            max_examples=count,
            derandomize=True,
            database=None,
            deadline=None,
            phases=[hypothesis.Phase.generate],
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        settings(hypothesis.given(strategy)(send))()

    for strategy in operation.get_strategies_from_examples():
        run(strategy, 1)
    run(operation.as_strategy(), EXAMPLES)
    if operation.query or operation.body:
        run(operation.as_strategy(schemathesis.GenerationMode.NEGATIVE), EXAMPLES // 2)
    return statuses
