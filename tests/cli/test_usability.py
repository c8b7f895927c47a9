"""What holds for every command: clean help, a found venue.toml, and tables that fit."""

import json
import os
import re

import pytest

from tests.cli.terminals import on_terminal
from tests.command_line import COMMAND, run_afresh, run_here
from tests.forking import ForkedVenue
from twinbook.cli import options
from twinbook.cli.audit.replay_runner import VIEWS
from twinbook.engine.matcher import BOOKS
from twinbook.engine.model.catalog import Instrument
from twinbook.ops.drill import scenarios
from twinbook.ops.settings.venue import load_venue


def commands_under(command, *words):
    yield words, command
    for name, each in getattr(command, "commands", {}).items():
        yield from commands_under(each, *words, name)


COMMANDS = dict(commands_under(COMMAND))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TWINBOOK_CONFIG", raising=False)


def test_help_fits_and_names_every_option_and_no_python_type():
    for words, command in COMMANDS.items():
        lines = on_terminal(*words, "--help")
        assert lines[0].startswith(" ".join(["Usage: twinbook", *words]))
        assert max(map(len, lines)) <= 80
        text = "\n".join(lines)
        assert not re.search(r"<\w.*>|\{[A-Z]|\bNone\b|\]\.\.\.\]|\.{4}|<=", text), text
        for each in command.params:
            assert each.param_type_name == "argument" or all(name in text for name in each.opts)


def test_a_shell_completes_options_without_a_venue():
    line = {"_TWINBOOK_COMPLETE": "complete_bash", "COMP_WORDS": "twinbook status --w"}
    completed = run_afresh(env=os.environ | line | {"COMP_CWORD": "2"})
    assert completed.stdout.split() == ["--watch", "--wait"]
    assert "--install-completion" in run_here("--help").stdout


def test_every_command_that_needs_a_venue_finds_one(tmp_path, monkeypatch):
    def found():
        configs = set()
        for words, command in COMMANDS.items():
            is_optional = words in [("match",), ("drill",), ("bench", "engine")]
            if not is_optional and any("--config" in each.opts for each in command.params):
                needed = [each for each in command.params if each.required]
                assert all(each.name != "config" for each in needed), words
                given = [
                    "1" if each.param_type_name == "argument" else f"{each.opts[0]}=1"
                    for each in needed
                ]
                configs.add(str(command.make_context("", given).params["config"]))
        return configs

    assert "no venue.toml in this folder" in run_here("status", status=2).stderr
    run_here("init", ".")
    assert found() == {"venue.toml"}
    monkeypatch.setenv("TWINBOOK_CONFIG", "other")
    assert "$TWINBOOK_CONFIG names other, which" in run_here("status", status=2).stderr
    assert run_here("key", "list", "-c", ".").stdout
    run_here("init", "other")
    assert found() == {"other"}


def test_a_found_market_serves_generate_and_bench_and_never_match(tmp_path):
    run_here("init", ".", "--symbol", "ONE:5", "--symbol", "TWO:5")
    assert set(run_here("generate", "-", "-n", 99).cells("symbol")) == {"ONE", "TWO"}
    assert "ONE" not in run_here("generate", "-", "-n", 99, "--tick", "0.01").stdout
    (tmp_path / "o.csv").write_text("symbol,id,side,price,qty\nELSE,1,buy,1.01,1\n")
    assert run_here("match", "o.csv").cells("event") == ["accepted"]
    (tmp_path / "bad.csv").write_text("id,side,price,qty\n1,sideways,5,1\n")
    assert "market of venue.toml" in run_here("bench", "engine", "bad.csv", status=2).stderr


@pytest.mark.parametrize(
    ("line", "book"),
    [
        ("demo --book ladder", "ladder"),
        ("drill kill-primary --yes", "pin"),
        ("drill switchover", "pin"),  # where nobody can be asked
        ("drill switchover --yes", "pin"),
        ("drill switchover --scratch", "pin"),
        ("drill switchover --yes --book ladder", "ladder"),
    ],
)
def test_these_drills_leave_a_found_venue_alone(line, book, monkeypatch):
    books = []

    def note_books(venue, *_):
        books.extend(node.book for node in venue.venue.settings.nodes)

    for name in ("kill-primary", "switchover"):
        monkeypatch.setitem(scenarios.SCENARIOS, name, scenarios.Scenario(note_books))
    run_here("init", ".")
    run_here(*line.split(), status=None)
    assert books == [book, book]


@pytest.mark.parametrize(
    ("given", "listed"),
    [
        ("BTC-USD:0.01:0.001", ("BTC-USD", "0.01", "0.001")),
        ("BTC-KRW:1000:0.001", ("BTC-KRW", "1000", "0.001")),
        ("X:5:100", ("X", "5", "100")),
        ("7203:0.5", ("7203", "0.5")),
        ("NYSE:IBM:0.01", ("NYSE:IBM", "0.01")),
        ("XTKS:7203:0.5", ("XTKS:7203", "0.5")),
        ("HK:0005:0.05", ("HK:0005", "0.05")),
        ("XTKS:7203:0.5:100", ("XTKS:7203", "0.5", "100")),
    ],
)
def test_init_reads_a_name_a_tick_and_a_lot(given, listed):
    meant = Instrument.of(*listed)
    assert (
        f"tick {meant.tick} and lot {meant.lot}" in run_here("init", "v", "--symbol", given).stderr
    )
    (entry,) = load_venue("v").instruments
    assert Instrument(entry.symbol, entry.tick, entry.lot) == meant


@pytest.mark.parametrize("given", ["X", "X:0:1", "X:-1:1", "X::1", "X:0,01:1", "X:0.01:", "X:1:a"])
def test_init_writes_nothing_for_a_bad_symbol(given, tmp_path):
    assert f"--symbol {given}: " in run_here("init", "v", "--symbol", given, status=2).stderr
    assert not (tmp_path / "v").exists()


def test_init_gives_every_node_the_book():
    assert set(options.BOOKS) == set(BOOKS)
    run_here("init", "v", "--book", "ladder", "--partitions", 2)
    assert [node.book for node in load_venue("v").nodes] == ["ladder"] * 4


def test_every_table_of_a_venue_fits_the_terminal_under_one_header(tmp_path):
    rows = [
        f"{'o' * 3 * n}{n},{('buy', 'sell')[n % 2]},10.0{n % 3},{10 ** (n % 5)}" for n in range(20)
    ]
    (tmp_path / "o.csv").write_text("\n".join(["id,side,price,qty", *rows]))
    tables = {
        "send o.csv": "event",
        "match o.csv": "event",
        "status": "role",
        "snapshot list .": "seq",
        "snapshot verify .": "seq",
        "journal dump . --frames": "first_seq",
        "replay . --view life --order ooo1": "event",
    }
    with ForkedVenue(tmp_path, book="ladder") as venue:
        venue.start("a", "b")
        venue.wait_until_paired()
        for line, heading in tables.items():
            lines = on_terminal(*line.split())
            assert max(map(len, lines)) <= 80, line
            assert sum(heading in each.split() for each in lines) == 1, line
            if line == "status":
                run_here("snapshot", "take")
        for line in ("doctor", "key list", "admin senders", "admin phase halted"):
            assert all(
                len(re.sub("\x1b.*?m", "", each)) <= 80 for each in on_terminal(*line.split())
            )
        live = run_here("drill", "switchover", "--partition", "main", "--yes")
        assert "makes b the primary" in live.stderr
    assert json.loads(run_here("snapshot", "show", ".", "--json").stdout)["book"] == "ladder"
    for view in set(VIEWS) - {"life", "statement"}:
        wide = run_here("replay", ".", "--view", view).rows
        lines = on_terminal("replay", ".", "--view", view)
        assert max(map(len, lines)) <= 80, view
        assert not wide or sum(next(iter(wide[0])) in each.split() for each in lines) == 1, view
        assert all(row.get("id", "") in "\n".join(lines) for row in wide), view
