"""A venue from the command line: init, send, status, snapshot take, admin and bench venue."""

import csv
import gzip
import json
import subprocess

import pytest

from tests.command_line import TWINBOOK, run
from tests.ops.pairs import add_account, keep_only_a, start_pair, statuses
from twinbook.engine.errors import InputError
from twinbook.ops.settings.venue import load_venue
from twinbook.snapshot.data_folder import DataFolder

HEADER = "action,symbol,account,id,side,price,qty\n"


def send(scratch, lines, *options, status=0):
    path = scratch.folder / "orders.csv"
    path.write_text(HEADER + lines)
    return run("send", path, "-c", scratch.config, *options, status=status)


def outcomes(result):
    return [row["reason"] or row["event"] for row in result.rows]


def test_a_nasdaq_day_survives_the_death_of_both_nodes_and_replays(scratch, shared_data):
    start_pair(scratch)
    sent = run("send", shared_data / "nasdaq/goog-orders.csv.gz", "-c", scratch.config)
    with gzip.open(shared_data / "nasdaq/goog-trades.csv.gz", "rt") as file:
        expected = list(csv.DictReader(file))
    trades = [
        {key: row[key] for key in expected[0]} for row in sent.rows if row["event"] == "trade"
    ]
    assert trades == expected and len(trades) == 7759

    scratch.kill("b", "a")
    scratch.start("a", "b")
    scratch.wait_until_paired()
    first, second = statuses(scratch)
    assert first["state_hash"] == second["state_hash"] != ""
    for name in "ab":
        assert run("replay", scratch.folder / name).stdout == sent.stdout


def test_send_rejects_by_event_refuses_bad_files_whole_and_keeps_accounts_apart(scratch):
    add_account(scratch, "bob")
    start_pair(scratch)
    good = "new,,,ask,sell,10.00,5\nnew,,,x,sell,10.001,5\n"
    good += "new,NONE,,x,sell,10,5\nnew,,eve,x,sell,10,5\n"
    first = send(scratch, good, "--rate", 100)
    assert outcomes(first) == ["accepted", "price_off_tick", "unknown_symbol", "unknown_account"]
    assert [row["request"] for row in first.rows] == ["1", "2", "3", "4"]
    assert run("replay", scratch.folder / "b").stdout == first.stdout

    refused = send(scratch, "cancel,,,ask,,,\nnew,,,y,sideways,10,5\n", status=2)
    assert "line 3" in refused.stderr and not refused.stdout
    _, trade = send(scratch, "new,,bob,1,buy,10,2\n").rows
    assert (trade["id"], trade["maker_id"], trade["qty"]) == ("1", "", "2")

    taken = run("snapshot", "take", "-c", scratch.config).stdout
    seqs = [DataFolder(scratch.folder / name).snapshots.seqs() for name in "ab"]
    assert seqs[0] == seqs[1] and f"at {seqs[0][0]} written by a and b" in taken
    assert [
        line.split()[:3] for line in run("status", "-c", scratch.folder).stdout.splitlines()
    ] == [["node", "role", "epoch"], ["a", "primary", "1"], ["b", "standby", "1"]]


def test_standard_input_is_answered_line_by_line_up_to_a_bad_row(scratch):
    keep_only_a(scratch)
    add_account(scratch, "bob")
    scratch.start("a")
    command = [*TWINBOOK, "send", "-", "-c", scratch.config]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as sender:
        events = csv.DictReader(sender.stdout)
        sender.stdin.write(HEADER + "new,,bob,1,sell,10,5\n")
        assert next(events)["event"] == "accepted"
        sender.stdin.write("new,,trader,2,buy,10,5\nnew,,,3,buy,ten,5\nnew,,,4,buy,10,5\n")
        sender.stdin.close()
        assert [(row["event"], row["maker_id"]) for row in events] == [
            ("accepted", ""),
            ("trade", "1"),
        ]
        assert sender.wait() == 2 and "line 4" in sender.stderr.read()


def test_with_the_venue_down_each_command_says_so(scratch):
    assert [node["role"] for node in statuses(scratch)] == ["down", "down"]
    assert "refused" in send(scratch, "new,,,1,buy,1,1\n", "--timeout", 0.2, status=1).stderr
    assert "no primary" in run("snapshot", "take", "-c", scratch.config, status=1).stderr
    assert "the venue has a and b" in run("promote", "c", "-c", scratch.config, status=2).stderr


def test_admin_changes_a_live_venue_through_the_journal(scratch):
    start_pair(scratch)

    def admin(line, status=0):
        return run("admin", *line.split(), "-c", scratch.config, status=status)

    admin("add-instrument OIL --tick 0.25 --lot 0.5 negative_prices=true")
    admin("add-account bob max_order_qty=10")
    assert "listed already" in admin("add-instrument OIL --tick 1", status=2).stderr
    assert "it has stp" in admin("set --account bob colour=red", status=2).stderr
    admin("phase auction --symbol OIL")
    orders = "new,OIL,bob,1,sell,-1.25,1.5\nnew,OIL,bob,2,sell,5,11\nnew,OIL,trader,3,buy,-1.25,1\n"
    answers = [each for each in outcomes(send(scratch, orders)) if each != "imbalance"]
    assert answers == ["accepted", "order_qty_limit", "accepted"]
    assert outcomes(admin("phase continuous --symbol OIL")) == ["trade", "operator"]
    assert outcomes(admin("block bob")) == ["account_blocked"]
    admin("unblock bob")
    admin("set --account bob max_order_qty=")
    assert outcomes(send(scratch, "new,OIL,bob,2,sell,5,11\n")) == ["accepted"]
    assert outcomes(admin("cancel bob --side sell")) == ["requested", "mass_cancelled"]
    admin("schedule --symbol OIL --open 09:00 --close 17:00 --days mon,tue")
    admin("index 5000 --reference")
    assert "breaker" in outcomes(admin("index 4000"))

    scratch.edit('tick = "0.01"', 'tick = "0.05"')
    disagreements = [
        "the instrument OIL is in the journal but not in venue.toml",
        "tick of the instrument DEMO is 0.05 in venue.toml but 0.01 in the journal",
        "the account bob is in the journal but not in venue.toml",
    ]
    assert [node["disagreements"] for node in statuses(scratch)] == [disagreements] * 2
    scratch.kill("a")
    scratch.start("a")
    scratch.wait_until_paired()
    assert disagreements[1] in scratch.log("a")
    assert outcomes(send(scratch, "new,,,9,buy,10.01,1\n")) == ["market_halted"]


def test_bench_venue_checks_what_it_times(tmp_path):
    (tmp_path / "orders.csv").write_text(
        HEADER + "new,A,x,one,sell,10,5\nnew,A,y,two,buy,10,5\nnew,B,,3,buy,1,1\n"
    )
    figures = json.loads(run("bench", "venue", tmp_path / "orders.csv", "--json").stdout)
    assert figures["commands"] == 3 and figures["commands_per_second"] > 0


def test_init_writes_a_venue_once(tmp_path):
    run("init", tmp_path / "v", "--symbol", "BTC:USD:0.50", "--symbol", 'A"B:1', "--port", 9000)
    settings = load_venue(tmp_path / "v")
    assert [(each.symbol, str(each.tick)) for each in settings.instruments] == [
        ("BTC:USD", "0.5"),
        ('A"B', "1"),
    ]
    assert {node.clients.host for node in settings.nodes} == {"127.0.0.1"}
    assert (tmp_path / "v/secrets/trader.key").stat().st_mode & 0o077 == 0
    assert "exists already" in run("init", tmp_path / "v", status=2).stderr
    for symbol in ("GOOG", "GOOG:0", "GOOG:abc", ":1"):
        assert symbol in run("init", tmp_path / "w", "--symbol", symbol, status=2).stderr
    assert not (tmp_path / "w").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"disk"', '"fast"', "durability: must be 'disk' or 'memory', not 'fast'"),
        ("durability", "durabilty", "durabilty: no such key; allowed here: .*durability"),
        (
            'path = "witness"',
            'pth = "w"',
            "witness.file.pth: no such key; allowed here: kind, path",
        ),
        ('tick = "0.01"', 'tick = "-1"', r"instruments\[1\].tick: it must be positive"),
        ('name = "b"', 'name = "a"', "nodes: a appears 2 times"),
        ('data = "b"', 'data = "a"', "nodes: .*a appears 2 times"),
        ('data = "b"\n', "", r"nodes\[2\].data: missing"),
        ('clients = "127.0.0.1:', 'clients = "port', 'must be "HOST:PORT"'),
        ('"a"\nclients = "127.0.0.1', '"a"\nclients = "a.invalid', "serves one host"),
        ("[witness]", "[witness", "line"),
    ],
)
def test_a_mistake_in_the_settings_names_the_key_and_what_is_allowed(scratch, old, new, message):
    with pytest.raises(InputError, match=message):
        scratch.edit(old, new)


def test_settings_in_a_code_page_are_refused_by_line(scratch):
    scratch.config.write_bytes(b"# Venue\n# Z\xfcrich\n" + scratch.config.read_bytes())
    with pytest.raises(InputError, match="line 2: this is not UTF-8"):
        load_venue(scratch.config)
