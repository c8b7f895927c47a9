"""LOBSTER's files: what is inferred, and what is refused."""

import gzip
import os
import re
from pathlib import Path

import pytest

from tests.cli.importing.exchange import (
    LOBSTER_NAME,
    MIDNIGHT,
    OPEN,
    book_of,
    commands_in,
    imported,
    refusal,
)
from tests.command_line import run, run_here

ADD = "34200.5,1,10,5,100000,1\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / LOBSTER_NAME


def write(path, *lines):
    path.write_text("".join(f"34200.{index},{line}\n" for index, line in enumerate(lines)))


def test_an_order_from_before_the_file_has_all_its_later_sizes_and_goes_first(path):
    write(path, "1,20,5,100000,1", "2,7,30,100000,1", "4,7,20,100000,1", "3,7,50,100000,1")
    said, out = imported(path)
    assert commands_in(out) == [
        "new 7 buy 10.00 100",
        "new 20 buy 10.00 5",
        "modify 7 10.00 70",
        "new t1 sell 10.00 20 ioc",
        "cancel 7",
    ]
    assert "1 orders were inferred from their later messages" in said
    assert out.read_text().splitlines()[1].startswith(f"{MIDNIGHT + OPEN},new,ACME,")


def test_an_order_that_arrived_outside_the_window_takes_its_place_by_its_id(path):
    adds = ["1,10,5,100000,1", "1,30,5,100000,1"]
    write(path, *adds, *(f"4,{id},5,100000,1" for id in (10, 20, 30)))
    assert [row.split()[1] for row in commands_in(imported(path)[1])[:3]] == ["10", "20", "30"]


def test_an_execution_that_passes_over_an_order_is_not_reproduced(path):
    write(path, "1,1,5,100000,1", "1,2,5,100000,1", "4,2,3,100000,1", "4,1,5,100000,1")
    said, out = imported(path)
    assert commands_in(out)[2:] == ["modify 2 10.00 2", "new t1 sell 10.00 5 ioc"]
    assert "reproduces 1 of 2 visible executions (50.00%)" in said and "1 of them passed" in said


def test_an_order_that_is_crossed_and_never_named_again_was_cancelled_unseen(path):
    write(path, "1,1,5,100000,1", "1,2,5,99900,-1")
    assert commands_in(imported(path)[1]) == ["new 1 buy 10.00 5", "cancel 1", "new 2 sell 9.99 5"]


def test_executions_at_one_time_have_one_taker_and_hidden_ones_are_counted(path):
    lines = ["1,1,5,100000,-1", "1,2,5,100150,-1", "4,1,5,100000,-1", "5,0,9,100050,-1"]
    lines += ["4,2,1,100150,-1", "6,-1,500,100000,-1", "7,0,0,-1,-1", "7,0,0,0,-1", "7,0,0,1,-1"]
    path.write_text("".join(f"34200,{line},null\r\n" for line in lines) + "\r\n")
    said, out = imported(path)
    assert commands_in(out)[2:] == ["new t1 buy 10.015 6 ioc"]
    assert all(each in said for each in ("1 executions of hidden", "1 crosses", "1 halts"))
    assert f"twinbook match {out} --tick 0.005\n" in said


def test_an_order_that_is_executed_twice_at_one_time_had_two_takers(path):
    path.write_text(ADD + "34201,4,10,2,100000,1\n" * 2)
    takers = ["new t1 sell 10.00 2 ioc", "new t2 sell 10.00 2 ioc"]
    assert commands_in(imported(path)[1])[1:] == takers


def test_the_book_file_supplies_size_that_no_message_names(path):
    path.write_text("Time,Type,OrderId,Size,Price,Direction\n" + ADD)
    book = book_of(path).with_suffix(".csv.gz")
    book.write_bytes(gzip.compress(b"Ask,AskSize,Bid,BidSize\n100100,7,100000,5\n"))
    assert commands_in(imported(path)[1]) == ["new 10 buy 10.00 5", "new u1 sell 10.01 7"]
    assert commands_in(imported(path, "--no-orderbook")[1]) == ["new 10 buy 10.00 5"]
    book = book.rename(path.with_name("levels"))
    assert len(commands_in(imported(path, "--orderbook", book)[1])) == 2


def test_a_pipe_is_read_and_written_with_the_options_in_place_of_a_name():
    options = ["--symbol", "=A,B", "--date", "2024-01-02", "--time-zone", "UTC"]
    done = run("import", "-", "-", *options, input=ADD)
    assert done.stdout.splitlines()[1] == '1704187800500000000,new,"\'=A,B",10,buy,10.00,5,'
    assert "Wrote 1 commands" in done.stderr


@pytest.mark.parametrize(
    ("second_line", "cause"),
    [
        ("34200.6,1,11,5,1000", "expected time,type,id,size,price,direction, not '34200.6,1,11"),
        ("34200.6,1,11,5,100000,-", "expected time"),
        ("34200.6,1,99999999999999999999,5,100000,1", "expected time"),
        ("\n" + ADD, "expected time"),
        ("34200.6,9,11,5,100000,1", "the type must be 1 to 7"),
        ("34200.6,1,11,5,100000,0", "the direction must be 1 or -1"),
        ("34200.6,1,11,-5,100000,1", "the size is out of range"),
        pytest.param("1" * 2**17, "it is over 65,536 bytes long", id="long"),
    ],
)
def test_a_bad_line_is_named(path, second_line, cause):
    path.write_text(ADD + second_line)
    assert f"{path}, line 2: {cause}" in refusal(path)


@pytest.mark.parametrize(
    ("book", "error"),
    [
        ("100100,7,100000,5\n", "ends before the messages"),
        ("100100,7,100000,5\n" * 3, "goes on after the last message"),
        ("100100,7,100000,5\n100100,7,1", "line 2: expected 4 whole numbers"),
        ("100100,7,100000\n", "line 1: an order book file has four columns"),
        ("100100,7,100000,5,100100,7,99000,5\n", "line 1: its levels are not in order"),
    ],
)
def test_a_book_file_that_does_not_fit_is_refused(path, book, error):
    path.write_text(ADD * 2)
    book_of(path).write_text(book)
    assert error in refusal(path)


def test_mistaken_arguments_are_refused_and_no_input_is_overwritten(path):
    path.write_text(ADD)
    book_of(path).write_text("100100,7,100000,5\n")
    (link := path.with_name("link.csv")).symlink_to(path)
    for out in (path, link, book_of(path)):
        assert "is an input" in run_here("import", path, out, status=2).stderr
    assert (
        "order book file"
        in run_here("import", path, book_of(path), "--no-orderbook", status=2).stderr
    )
    assert path.read_text() == ADD
    assert "give its message file" in refusal(book_of(path))
    assert "--date must be like" in refusal(path, "--date", "21/06/2012")
    assert "no time zone 'Mars'" in refusal(path, "--time-zone", "Mars")
    assert "cannot read" in refusal(path.with_name("absent"))
    assert "writes CSV" in run_here("import", path, path.with_name("a.jsonl"), status=2).stderr
    assert "regular file" in run_here("import", path, "-", "--check", status=2).stderr


def test_a_published_day_is_reproduced(tmp_path):
    folder = os.environ.get("LOBSTER_SAMPLES")
    if not folder:
        pytest.skip("LOBSTER_SAMPLES does not name a folder of LOBSTER's sample files")
    paths = sorted(Path(folder).rglob("*_message_*"))
    assert paths
    for path in paths:
        said = run_here("import", path, tmp_path / "orders.csv", "--check").stdout
        assert float(re.search(r"\(([\d.]+)%\)", said)[1]) >= 99
