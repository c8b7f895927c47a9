"""`twinbook match`, as a process."""

import gzip
import hashlib
import os
import pty
import subprocess
from contextlib import suppress

import pytest

from tests.cli.files import csv_rows
from tests.command_line import TWINBOOK, run

ORDERS = """\
symbol,account,id,side,price,qty
ACME,,a,sell,100.25,5
OTHER,bob,a,buy,101,2
ACME,bob,b,buy,101,2
,bob,c,buy,1.001,2
"""
COLUMNS = ("request", "event", "symbol", "account", "id", "price", "maker_id", "reason")
REJECTION_TYPES = {"cancel_rejected": 4, "modify_rejected": 5}


def test_symbols_and_accounts_are_made_as_they_appear():
    assert csv_rows(run("match", "-", input=ORDERS).stdout, *COLUMNS) == [
        ("1", "accepted", "ACME", "trader", "a", "100.25", "", ""),
        ("2", "accepted", "OTHER", "bob", "a", "101.00", "", ""),
        ("3", "accepted", "ACME", "bob", "b", "101.00", "", ""),
        ("3", "trade", "ACME", "bob", "b", "100.25", "a", ""),
        ("4", "rejected", "ACME", "bob", "c", "1.001", "", "price_off_tick"),
    ]


def test_every_column_reaches_its_rule():
    orders = """\
action,id,side,price,qty,total_qty,type,tif,stop_price,display_qty,post_only,stp,expires
,ice,sell,10,5,,,gtd,,2,,,4 March 2026
,stop,buy,,1,,stop,,10,,,,
,post,buy,10,1,,,,,,true,,
,own,buy,10,1,,,,,,,cancel_taker,
,take,buy,,3,,market,,,,,,
modify,ice,,,,9,,,,,,,
mass_cancel,,sell
"""
    done = run("match", "-", "--tick", 1, input=orders)
    events = csv_rows(done.stdout, "event", "id", "qty", "reason")
    assert [
        " ".join(each).strip() for each in events if each[0] not in ("accepted", "refilled")
    ] == [
        "rejected post 1 would_take",
        "cancelled own 1 self_trade",
        "trade take 2",
        "trade take 1",
        "triggered stop 1",
        "trade stop 1",
        "modified ice 5",
        "cancelled ice 5 requested",
        "mass_cancelled",
    ]


@pytest.mark.parametrize(
    ("accounts", "reasons"),
    [
        ("", ["", "unknown_symbol", "", "", "price_off_tick"]),
        ('[[accounts]]\nname = "ann"', ["", *["unknown_account"] * 3]),
    ],
)
def test_settings_close_what_they_list(tmp_path, accounts, reasons):
    (tmp_path / "v.toml").write_text(f'[[instruments]]\nsymbol = "ACME"\ntick = "0.25"\n{accounts}')
    done = run("match", "-", "-c", tmp_path / "v.toml", input=ORDERS)
    assert [reason for (reason,) in csv_rows(done.stdout, "reason")] == reasons


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "cannot read missing.csv: No such file"),
        (["."], "cannot read .: Is a directory"),
        (["-", "--tick", "0"], "--tick must be positive"),
        (["-", "--encoding", "zlib"], "there is no text encoding 'zlib'"),
    ],
)
def test_bad_usage_prints_nothing_but_its_cause(arguments, message):
    done = run("match", *arguments, status=2)
    assert message in done.stderr and not done.stdout


def test_standard_input_is_answered_line_by_line():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*TWINBOOK, "match", "-"], text=True, bufsize=1, **pipes) as process:
        process.stdin.write("id,side,price,qty\n1,buy,5,5\n")
        assert process.stdout.readline().startswith("seq,")
        assert ",accepted," in process.stdout.readline()
        process.stdin.write("2,buy,5,5\n3,buy,five,5\n")
        assert process.wait() == 2
        assert process.stdout.read().count("\n") == 1
        assert "standard input, line 4: price 'five'" in process.stderr.read()


@pytest.mark.parametrize(("stream", "expected"), [("stdout", b" request "), ("stderr", b"bytes")])
def test_a_terminal_gets_a_table_or_a_progress_bar(tmp_path, stream, expected):
    (tmp_path / "o.csv").write_text(ORDERS)
    ours, theirs = pty.openpty()
    streams = {"stdout": subprocess.DEVNULL, stream: theirs}
    terminal = os.environ | {"TERM": "xterm"}
    shown = b""
    with subprocess.Popen([*TWINBOOK, "match", "o.csv"], cwd=tmp_path, env=terminal, **streams):
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end has closed
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert expected in shown


def test_a_day_of_nasdaq_gives_nasdaqs_trades(shared_data):
    columns = ("request", "maker_id", "price", "qty")
    events = run("match", shared_data / "nasdaq/goog-orders.csv.gz").stdout
    trades = [row[1:] for row in csv_rows(events, "event", *columns) if row[0] == "trade"]
    expected = gzip.decompress((shared_data / "nasdaq/goog-trades.csv.gz").read_bytes()).decode()
    assert len(trades) == 7759
    assert trades == csv_rows(expected, *columns)


def benchmark_reports(lines):
    """Format events as the public benchmark does, where a modify's report follows its trades."""
    held_request, held = None, None
    for line in lines:
        _, _, request, event, _, _, order, side, price, qty, _, maker, _ = line.split(",", 12)
        if held and request != held_request:
            yield held
            held = None
        index, sells = int(request) - 1, "1" if side == "sell" else "0"
        if event == "accepted":
            yield f"0,{index},{sells},{order},{price},{qty}"
        elif event == "cancelled":
            yield f"2,{index},{sells},{order},{price}"
        elif event == "trade":
            yield f"1,{index},{price},{qty},{maker},{order}"
        elif event == "modified":
            held_request, held = request, f"3,{index},{sells},{order},{price},{qty}"
        else:
            yield f"{REJECTION_TYPES[event]},{index},{order}"
    if held:
        yield held


@pytest.mark.parametrize("scenario", ["static", "normal", "swing-25", "swing-40", "flash-crash"])
def test_a_public_workload_gives_its_published_hash_on_both_books(shared_data, scenario):
    folder = shared_data / "workloads"
    match = ("match", folder / f"{scenario}.bin.xz", "--tick", 1, "--book")
    events = run(*match, "pin").stdout
    _, *lines = events.splitlines()
    digest = hashlib.sha256("\n".join(benchmark_reports(lines)).encode()).hexdigest()
    assert f"{digest}  {scenario}" in (folder / "hashes.txt").read_text().splitlines()
    are_same = run(*match, "ladder").stdout == events  # pytest would print the whole difference
    assert are_same
