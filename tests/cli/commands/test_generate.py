"""`twinbook generate` and `twinbook bench engine`."""

import json
from unittest import mock

import pytest

from tests.cli.files import csv_rows, read
from tests.command_line import run
from twinbook.cli.orders import OrderFile
from twinbook.cli.orders.market import with_market
from twinbook.cli.output.files import create
from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import Matcher
from twinbook.engine.records import EventKind
from twinbook.ops.bench.engine import measure
from twinbook.ops.harness.workload import FlowScenario, Mix, Workload


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("o.csv", b"action,"),
        ("o.jsonl.gz", b"\x1f\x8b"),
        ("o.bin.zst", b"(\xb5"),
        ("o.xz", b"\xfd7z"),
    ],
)
def test_every_format_holds_the_same_flow(tmp_path, name, start):
    run(
        "generate", tmp_path / name, "-n", 500, "--seed", 3, "--mix", "aged", "--scenario", "static"
    )
    content = (tmp_path / name).read_bytes()
    assert content.startswith(start)
    expected = Workload(500, FlowScenario.STATIC, Mix.AGED, seed=3).commands()
    assert read(content).tobytes() == expected.tobytes()
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_venues_flow_breaks_none_of_its_rules(tmp_path):
    settings = tmp_path / "venue.toml"
    instrument = '[[instruments]]\nsymbol = "{}"\ntick = "{}"\nlot = "{}"\n'
    settings.write_text(
        instrument.format("A", "0.125", "10") + instrument.format("B", "5", "0.001")
    )
    orders = run("generate", "-", "-n", 500, "-c", settings).stdout
    events = csv_rows(run("match", "-", "-c", settings, input=orders).stdout, "event", "symbol")
    assert {("trade", "A"), ("trade", "B")} <= set(events)
    assert "rejected" not in {event for event, _ in events}


def test_what_cannot_be_written_is_refused(tmp_path):
    assert "one symbol" in run("generate", tmp_path / "o.bin", "--symbols", 2, status=2).stderr
    assert "cannot write" in run("generate", tmp_path / "no/o.csv", status=2).stderr
    assert not list(tmp_path.iterdir())


def test_an_interrupted_file_leaves_the_old_one(tmp_path):
    (path := tmp_path / "o.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), create(path) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.fixture(scope="module")
def orders(tmp_path_factory):
    path = tmp_path_factory.mktemp("bench") / "o.csv"
    run("generate", path, "-n", 3000, "--symbols", 3)
    return path


def test_the_bench_counts_what_match_prints(orders):
    figures = json.loads(run("bench", "engine", orders, "--json", "--rounds", 2).stdout)
    events = csv_rows(run("match", orders).stdout, "event")
    assert figures["commands_per_second"] > 0
    assert (figures["commands"], figures["events"]) == (3000, len(events))
    assert figures["trades"] == events.count(("trade",))


def lose_a_request(events, call):
    return events[events["request"] != 7]


def lose_the_trades(events, call):
    return events[events["kind"] != EventKind.TRADE.value]


def change_with_time(events, call):
    events["price"] += call
    return events


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lose_a_request, "command 7 caused no event"),
        (lose_the_trades, "but the book holds"),
        (change_with_time, "gave different events"),
    ],
)
def test_the_bench_notices_wrong_events(orders, fault, message):
    apply = Matcher.apply
    batches = list(with_market(OrderFile(orders), None, None))
    with mock.patch.object(Matcher, "apply", autospec=True) as faulty:
        faulty.side_effect = lambda *arguments: fault(apply(*arguments), faulty.call_count)
        with pytest.raises(TwinbookError, match=message):
            measure(batches, "pin", 1, lambda done: None)
