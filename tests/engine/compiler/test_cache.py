"""Compiled code is kept between runs, but never outlives its source."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT

CALLER = """
import logging
from twinbook.{callee} import value
from twinbook.engine.compiler.jit import entry

@entry
def answer():
    return value()

logging.basicConfig(level="INFO")
print(answer())
"""
CALLEE = """
from twinbook.engine.compiler.jit import inline

@inline
def value():
    return {}
"""


@pytest.mark.parametrize(
    ("caller", "callee"),
    [
        ("engine.caller", "engine.rules.callee"),
        ("cli.orders.caller", "cli.output.callee"),
        ("cli.orders.caller", "engine.rules.callee"),
    ],
)
def test_an_edit_to_a_callee_in_another_subpackage_is_compiled(tmp_path, caller, callee):
    def write(module, source):
        (package / f"{module.replace('.', '/')}.py").write_text(source)

    def run(value):
        write(callee, CALLEE.format(value))
        paths = {"TWINBOOK_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-P", "-m", f"twinbook.{caller}"]
        done = subprocess.run(command, env=os.environ | paths, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "compiling" in done.stderr

    package = shutil.copytree(ROOT / "twinbook", tmp_path / "twinbook")
    write(caller, CALLER.format(callee=callee))
    assert [run(1), run(1), run(2)] == [(1, True), (1, False), (2, True)]


SHARING = """
from twinbook.engine.compiler.jit import compiled, entry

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


ANSWER = """
import logging
{}
from twinbook.engine.compiler.jit import entry

@entry
def answer():
    return 42

logging.basicConfig(level="INFO")
print(answer())
"""
# To Python, this is a user id that the password file lacks.
NO_ACCOUNT = "import pwd; pwd.getpwuid = {}.__getitem__"


def log_of(folder, prelude="", prefix=(), **variables):
    """Run one compiled function with no HOME, and return what is logged."""
    (folder / "answer.py").write_text(ANSWER.format(prelude))
    unset = ("HOME", "XDG_CACHE_HOME", "TWINBOOK_CACHE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = [*prefix, sys.executable, "answer.py"]
    done = subprocess.run(
        command, cwd=folder, env=environment | variables, capture_output=True, text=True
    )
    assert done.stdout == "42\n", done.stderr
    return done.stderr


def test_a_user_without_a_home_folder_is_told_how_to_keep_compiled_code(tmp_path):
    assert "no home folder); set TWINBOOK_CACHE" in log_of(tmp_path, NO_ACCOUNT)
    assert "cannot keep" not in log_of(tmp_path, NO_ACCOUNT, TWINBOOK_CACHE="cache")
    assert {each.name for each in tmp_path.iterdir()} == {"answer.py", "cache"}
    assert list(tmp_path.glob("cache/*/*.nbi"))


def test_a_read_only_cache_is_used_unless_a_library_has_changed(tmp_path):
    log_of(tmp_path, TWINBOOK_CACHE="cache")
    subprocess.run(["chmod", "-R", "a-w", tmp_path / "cache"], check=True)
    obeying = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    assert log_of(tmp_path, "", obeying, TWINBOOK_CACHE="cache") == ""
    for library in ("numpy", "llvmlite"):
        upgrade = f"import numba, {library}; {library}.__version__ += '.1'"
        log = log_of(tmp_path, upgrade, obeying, TWINBOOK_CACHE="cache")
        assert "compiling" in log and "(cache: Permission denied); set TWINBOOK_CACHE" in log
