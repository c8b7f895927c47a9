"""The shape of the tree: the order of imports, the size of folders, and docstrings."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
MAX_MODULES = 20

# Within each of these packages, an entry imports only those before it.
ORDER = {
    "": "engine journal snapshot replication gateway ops cli",
    "engine": "errors structs records model compiler state books rules"
    " prefetch dispatch depth invariants fund_invariants image_checks image_chunks image matcher"
    " slicer weights embedded",
    "engine.books": "pin ladder",
    "replication": "config telemetry transport witness messages access storage failover roles"
    " sequencer",
    "gateway": "tasks pacing client upstream generations http web feed fix console",
    "gateway.client": "place checkpoint routing admin answers partial_frame listings inquiries"
    " session partitioned lookups base blocking resumable aio",
    "gateway.fix": "session store_format store_database store_cl_ord_ids store session_table"
    " transport orders executions store_checks generation_keeper venue_link market application"
    " acceptor",
    "gateway.web": "spans order_changes live_orders event_buffer store request_numbers answers"
    " venue_link router order_entry stream_cursor private_stream order_routes history balances"
    " public_routes service unavailable",
    "gateway.feed": "changes order_tracker summary books implied itch pipeline checkpoint"
    " last_published candles source websocket examples routes service",
    "ops": "version settings host venue admin trade_search life_cycle funds console audit analysis"
    " backup time_repair node gateway harness doctor drill bench sink",
    "cli": "terminal help options step_row csv_escaping output importing"
    " orders sending audit commands main",
    "cli.orders": "vocabulary numbers dates clock unread_columns header symbols rows decompression"
    " binary formats fast text file market timed_slicer rejections formatting writer",
}
FOLDERS = ORDER[""].split()
SOURCES = sorted(path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py"))


def module_of(path):
    return path.relative_to(ROOT).with_suffix("").parts


def imports_in(source):
    """Yield each imported name of the project, as its parts after `twinbook`."""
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
                yield tuple(rest or ["twinbook"])


def is_allowed(importer, imported):
    for depth, (own, other) in enumerate(zip(importer, imported, strict=False)):
        if own != other:
            order = ORDER.get(".".join(importer[:depth]), "").split()
            return not order or own == "__init__" or other in order[: order.index(own)]
    return True


def test_every_form_of_an_import_is_noticed():
    source = "import twinbook.cli.main\ndef f():\n from twinbook import ops\n"
    source += " from twinbook.gateway import x"
    assert list(imports_in(source)) == [("cli", "main"), ("ops",), ("gateway", "x")]


@pytest.mark.parametrize(
    ("importer", "imported", "expected"),
    [
        ("gateway.web.router", "gateway.http.errors", True),
        ("gateway.http.errors", "gateway.web.router", False),
        ("gateway.fix.session.state", "gateway.fix.orders.router", False),
        ("replication.roles.primary", "gateway.client.base", False),
        ("cli.main", "Engine", False),
    ],
)
def test_an_import_against_the_order_is_noticed(importer, imported, expected):
    assert is_allowed(importer.split("."), imported.split(".")) == expected


def test_each_package_imports_only_those_before_it():
    wrong = [
        (".".join(module_of(path)), ".".join(name))
        for path in SOURCES
        for name in imports_in(path.read_text())
        if not is_allowed(module_of(path), name)
    ]
    assert wrong == []


def test_the_order_names_everything_in_a_package_that_has_subpackages():
    contents = {}
    for parts in map(module_of, SOURCES):
        for depth, name in enumerate(parts):
            contents.setdefault(".".join(parts[:depth]), set()).add(name)
    parents = {package.rpartition(".")[0] for package in contents}
    parents.remove("engine.rules")  # the rules and those of spreads call each other
    expected = {package: contents[package] - {"__init__"} for package in parents}
    assert {package: set(names.split()) for package, names in ORDER.items()} == expected
    assert all((ROOT / "twinbook" / folder).resolve() == ROOT / folder for folder in FOLDERS)


def test_compiled_code_imports_only_from_the_folders_that_key_its_cache():
    for path in SOURCES:
        imported = list(imports_in(path.read_text()))
        if any(name[:3] == ("engine", "compiler", "jit") for name in imported):
            assert {name[0] for name in imported} <= {"engine", module_of(path)[0]}, path


def test_no_folder_is_too_wide_to_take_in():
    folders = [path.parent for path in SOURCES if path.name != "__init__.py"]
    assert [folder for folder in set(folders) if folders.count(folder) > MAX_MODULES] == []


def test_the_tests_mirror_the_tree():
    tested = {path.parent for path in (ROOT / "tests").rglob("test_*.py")}
    names = {folder.relative_to(ROOT / "tests").as_posix() for folder in tested}
    across_packages = {"releases", "simulator", "ops/monitoring", "ops/runbook"}
    assert {name for name in names if not (ROOT / name).is_dir()} == across_packages


def test_every_module_and_every_class_with_methods_has_a_docstring():
    missing = []
    for path in SOURCES:
        tree = ast.parse(path.read_text())
        classes = [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.ClassDef)
            and any(isinstance(each, ast.FunctionDef | ast.AsyncFunctionDef) for each in node.body)
        ]
        bare = [node for node in (tree, *classes) if not ast.get_docstring(node)]
        missing += [(path, getattr(node, "name", "")) for node in bare]
    assert missing == []


def test_a_client_and_the_command_line_do_not_wait_for_numba():
    program = (
        "import sys, twinbook, twinbook.cli.main; twinbook.connect; print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_the_command_line_starts_no_threads_for_linear_algebra():
    program = "import twinbook.cli.main, numpy, psutil; print(psutil.Process().num_threads())"
    unset = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    assert subprocess.check_output([sys.executable, "-c", program], env=unset, text=True) == "1\n"
