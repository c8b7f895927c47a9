"""Compiled code is kept between runs, but never outlives its source."""

import os
import subprocess
import sys

CALLER = """
import logging
from callee import value
from twinbook.engine.jit import entry

@entry
def answer():
    return value()

logging.basicConfig(level="INFO")
print(answer())
"""
CALLEE = """
from twinbook.engine.jit import inline

@inline
def value():
    return {}
"""


def test_a_change_in_a_callees_file_is_noticed(tmp_path):
    def run(value):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        environment = os.environ | {"TWINBOOK_CACHE": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return int(done.stdout), "compiling" in done.stderr

    (tmp_path / "caller.py").write_text(CALLER)
    assert [run(1), run(1), run(2)] == [(1, True), (1, False), (2, True)]


SHARING = """
from twinbook.engine.jit import compiled, entry

@compiled
def scaled(value, factor):
    return value * factor

@compiled
def doubled(value):
    return scaled(value, 2)

@entry
def by_way_of_another(value):
    return doubled(value)

@entry
def directly(value, factor):
    return scaled(value, factor)

print(by_way_of_another(5), directly(5, 3))
"""


def test_an_entry_never_calls_a_helper_that_was_optimised_for_another(tmp_path):
    (tmp_path / "sharing.py").write_text(SHARING)
    environment = os.environ | {"TWINBOOK_CACHE": str(tmp_path / "cache")}
    for _ in ("compiled", "loaded"):
        command = [sys.executable, tmp_path / "sharing.py"]
        assert subprocess.check_output(command, env=environment, text=True) == "10 15\n"
