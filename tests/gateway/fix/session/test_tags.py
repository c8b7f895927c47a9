"""The rule that the acceptor's source gives each tag by its name, never by its number."""

import ast
import re
from pathlib import Path

import pytest

from twinbook.gateway import fix

# A number before an equals sign, or a string that is only a list of numbers.
BARE_TAG = re.compile(r"\d=|^\s*\d+(\s+\d+)+\s*$")


def lines_with_bare_tags(source):
    """Look in every literal: text, bytes, patterns and the fixed parts of f-strings."""
    literals = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)]
    return [each.lineno for each in literals if BARE_TAG.search(as_text(each.value))]


def as_text(value):
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def test_no_string_literal_has_a_bare_tag():
    paths = list(Path(fix.__file__).parent.rglob("*.py"))
    assert "reports.py" in {path.name for path in paths}
    found = [f"{path}:{line}" for path in paths for line in lines_with_bare_tags(path.read_text())]
    assert found == []


@pytest.mark.parametrize(
    "source", ['"797=Y"', r'f"{a}\x016={b}"', r'r"\x0110=(.*)"', 'b"8=FIX"', '"11 54 60"']
)
def test_a_bare_tag_is_found_in_any_kind_of_literal(source):
    assert lines_with_bare_tags(source) == [1]
