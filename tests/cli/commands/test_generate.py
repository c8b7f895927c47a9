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
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import Action, EventKind, Reason
from twinbook.ops.bench.engine import measure
from twinbook.ops.harness.venue_flow import LIMITS
from twinbook.ops.harness.workload import FlowScenario, Mix, Workload

LIMIT_FIELDS = [key.replace("_percent", "_bp") for key in LIMITS]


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


@pytest.mark.parametrize("name", ["o.csv", "o.jsonl"])
def test_the_venue_mix_has_what_a_venue_has_and_breaks_no_limit(tmp_path, name):
    orders, settings = tmp_path / name, tmp_path / "venue.toml"
    run("generate", orders, "-n", 5000, "--mix", "venue", "--settings-out", settings)
    commands = join_commands(list(with_market(OrderFile(orders), settings, None)))
    matcher = Matcher()
    events = matcher.apply(commands, 0)
    new = commands[commands["action"] == Action.NEW]
    assert len(set(new["account"])) > 100 and len(set(new["instrument"])) > 50
    assert new["stp"].all() and not new["id"].any()
    is_rare = (
        (new["type"] != 0) | (new["tif"] > 1) | (new["display_qty"] != 0) | (new["flags"] != 0)
    )
    assert 0.02 < is_rare.mean() < 0.08
    assert matcher.image().tables["accounts"][LIMIT_FIELDS].tolist()[-1].count(0) == 0
    rejected = events["reason"][events["kind"] == EventKind.REJECTED]
    assert set(rejected) <= {Reason.WOULD_TAKE}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["o.bin", "--mix", "venue"], "no accounts or text ids"),
        (["o.csv", "--settings-out", "v.toml"], "needs --mix venue"),
        (["o.csv", "--mix", "venue", "--settings-out", "o.csv"], "another file"),
    ],
)
def test_what_does_not_go_with_the_venue_mix_is_refused(tmp_path, arguments, message):
    paths = [tmp_path / each if "." in each else each for each in arguments]
    assert message in run("generate", *paths, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_without_a_file_the_benchmark_times_plain_flow_and_the_venue_mix():
    figures = json.loads(run("bench", "engine", "-n", 3000, "--rounds", 1, "--json").stdout)
    assert figures["commands"] == figures["venue_commands"] == 3000
    assert figures["venue_trades"] > 0 and figures["venue_commands_per_second"] > 0
    assert figures["events_digest"] != figures["venue_events_digest"]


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
