"""A replay from a time, as one JSON document, and as an image."""

import json
import sys
from xml.etree import ElementTree

import pytest

import twinbook.cli.audit
from tests.command_line import run_here
from tests.journal.journals import DAWN, SECOND, Recorder, flip
from twinbook.cli.audit import session
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.ops.audit.playback import END, Playback

ODD = "$a_\\b$<i>&日"


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """A node in New York, with a frame each second from 08:00:00 UTC on."""
    node = Recorder(tmp_path_factory.mktemp("node"))
    node.run(commands.configure(node.machine.matcher.catalog, {"time_zone": "America/New_York"}))
    node.trade(1500)
    node.snapshot()
    node.trade(1500)
    node.run(commands.list_instrument(2, Instrument.of(ODD, "0.5")))
    node.order("new", "ice", "sell", 50, 10, symbol=ODD, display_qty=10)
    node.order("new", "taker", "buy", 3, 10, symbol=ODD)
    node.snapshot()
    return node


@pytest.mark.parametrize("view", ["events", "trades", "commands"])
def test_a_replay_from_a_time_is_the_end_of_the_whole_one(node, view):
    whole = run_here("replay", node.path, "--view", view).rows
    for text, time in [
        ("2027-01-15", 0),
        ("2027-01-15T08:00:10", DAWN + 10 * SECOND),
        ("2027-01-15T03:00:40.5-05:00", DAWN + 41 * SECOND),
        (DAWN + 64 * SECOND, DAWN + 64 * SECOND),
        ("2027-01-16T00:00:00", 2**63),
    ]:
        rows = run_here("replay", node.path, "--view", view, "--from-time", text).rows
        assert rows == [row for row in whole if int(row["time"]) >= time]
        if view == "commands":
            assert run_here("journal", "dump", node.path, "--from-time", text).rows == rows


def test_events_that_fell_due_before_the_time_are_left_out(tmp_path):
    node = Recorder(tmp_path)
    node.order("new", "brief", "buy", 1, 9, tif="gtd", expires=DAWN + 3 * SECOND // 2)
    node.order("new", "next", "buy", 1, 9)
    for time, expected in (
        ("01.5", ["cancelled brief", "accepted next"]),
        ("01.6", ["accepted next"]),
    ):
        ran = run_here("replay", tmp_path, "--from-time", f"2027-01-15T08:00:{time}")
        assert ran.cells("event id") == expected


def test_json_is_one_document_of_what_json_lines_hold(node, tmp_path):
    other = Recorder(tmp_path, venue=bytes(16))
    other.trade(50)
    for more in ([], ["--view", "trades"], ["--until", 1], [tmp_path]):
        lines = run_here("replay", node.path, *more, "--format", "jsonl").stdout.splitlines()
        (rows,) = json.loads(run_here("replay", node.path, *more, "--json").stdout).values()
        assert rows == list(map(json.loads, lines))
    assert json.loads(run_here("replay", tmp_path, "--verify", "--json").stdout)["ok"]
    flip(other.folder.snapshots.folder(other.snapshot()) / "data.mdb", 5000)
    verdict = json.loads(run_here("replay", tmp_path, "--verify", "--json", status=1).stdout)
    assert (verdict["ok"], verdict["seq"]) == (False, 55) and "checksum" in verdict["problem"]


def test_a_session_keeps_every_trade_and_the_last_quote_in_few_intervals(node, monkeypatch):
    monkeypatch.setattr(session, "MAX_INTERVALS", 8)
    summary = session.Session(Playback(node.folder, "pin"), ("ACME",))
    assert max(summary.follow(END, 0)) == node.seq
    (series,) = summary.series.values()
    assert summary.length == 10 * SECOND and len(series.intervals) == 7
    trades = run_here("replay", node.path, "--view", "trades", "--symbol", "ACME").rows
    for place, interval in series.intervals.items():
        own = [row for row in trades if int(row["time"]) // summary.length == place]
        ticks = [round(100 * float(row["price"])) for row in own]
        assert (interval.trades, interval.low, interval.high) == (len(own), min(ticks), max(ticks))
        assert interval.qty == sum(int(row["qty"]) for row in own)
        until = ["--until-time", (place + 1) * summary.length - 1, "--symbol", "ACME"]
        best = run_here("replay", node.path, "--view", "depth", "--levels", 1, *until).cells(
            "price"
        )
        assert interval.quote == tuple(round(100 * float(price)) for price in best)


def test_images_name_their_zone_and_show_symbols_as_text(node, tmp_path):
    path = tmp_path / "image.svg"
    for command, expected in [
        (["snapshot", "show"], "2027-01-15 03:01:04.000 America/New_York"),
        (["replay", "--view", "depth"], "no bids, best ask 10.0"),
        (["replay"], "time (America/New_York)"),
        (["replay", "--from", node.seq], "1 trade, quantity 3"),
    ]:
        run_here(*command, node.path, "--plot", path)
        text = "".join(ElementTree.parse(path).getroot().itertext())
        assert expected in text and "$a_\\b$<i>&\\u65e5" in text
    run_here("snapshot", "show", node.path, "--out", tmp_path / "book.PNG")
    assert (tmp_path / "book.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--from-time soon", "--from-time 'soon' cannot be read"),
        ("--from-time 2027-01-15 --from 3", "another beginning"),
        ("--from-time 2027-01-16 --until-time 2027-01-14", "before --from-time"),
        ("--json --follow", "--format jsonl"),
        ("--plot x.txt", "must end in .png"),
        ("--plot x.png --json", "an image takes no"),
        ("--plot x.png --verify", "an image takes no"),
        ("--plot x.png --view orders", "cannot be drawn"),
        ("--plot x.png --account ann", "only filter"),
        ("--plot x.png --symbol NONE", "NONE"),
        ("--plot x.png --until 3", "nothing is drawn"),
        ("--plot x.png --until 3 --view depth", "nothing is drawn"),
        ("--plot none/x.png", "cannot write"),
    ],
)
def test_a_bad_request_is_named_and_writes_nothing(node, options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in run_here("replay", node.path, *options.split(), status=2).stderr
    assert not list(tmp_path.iterdir())


def test_an_image_without_the_extra_names_it(node, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "twinbook.cli.audit.plots", raising=False)
    monkeypatch.delattr(twinbook.cli.audit, "plots", raising=False)
    ran = run_here("replay", node.path, "--plot", tmp_path / "x.png", status=2)
    assert "twinbook[plots]" in ran.stderr
