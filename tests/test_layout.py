"""Each folder imports only those before it."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
FOLDERS = ["engine", "journal", "snapshot", "replication", "gateway", "ops", "cli"]


def imported_folders(source):
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, *rest in (name.split(".") for name in names):
            assert package not in FOLDERS, "imports go through the twinbook package"
            if package == "twinbook":
                yield rest[0] if rest else "twinbook"


def test_every_spelling_of_an_import_is_noticed():
    source = "import twinbook.cli.main\ndef f():\n from twinbook import ops\n"
    source += " from twinbook.gateway import x"
    assert list(imported_folders(source)) == ["cli", "ops", "gateway"]


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_those_before_it(folder):
    allowed = set(FOLDERS[: FOLDERS.index(folder) + 1])
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    assert (ROOT / "twinbook" / folder).resolve() == ROOT / folder
    for path in paths:
        assert set(imported_folders(path.read_text())) <= allowed, path


def test_a_client_and_the_command_line_do_not_wait_for_numba():
    program = (
        "import sys, twinbook, twinbook.cli.main; twinbook.connect; print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_the_command_line_starts_no_threads_for_linear_algebra():
    program = "import twinbook.cli.main, numpy, psutil; print(psutil.Process().num_threads())"
    plain = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    assert subprocess.check_output([sys.executable, "-c", program], env=plain, text=True) == "1\n"
