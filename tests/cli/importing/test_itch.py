"""ITCH 5.0 files, with the messages that our own feed never sends."""

import gzip
import lzma

import pytest
import zstandard

from tests.cli.importing.exchange import (
    MIDNIGHT,
    OPEN,
    commands_in,
    imported,
    itch,
    itch_add,
    refusal,
)

ADD = itch_add(1, "B", 5, 1000)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "06212012.NASDAQ_ITCH50"


def times_in(out):
    return [int(line.partition(",")[0]) for line in out.read_text().splitlines()[1:]]


def test_each_kind_of_message(path):
    messages = [
        itch("F", "QcI8sI4s", 1, b"B", 50, b"ACME    ", 100_000, b"FIRM"),
        itch_add(2**64 - 1, "B", 10, 1000),
        itch("X", "QI", 1, 5),
        itch("U", "QQII", 1, 3, 40, 100_000),
        itch("E", "QIQ", 2**64 - 1, 10, 1),
        itch("P", "QcI8sIQ", 0, b"B", 7, b"ACME    ", 100_050, 2),
        itch("C", "QIQcI", 3, 4, 3, b"Y", 100_000),
        itch("C", "QIQcI", 3, 6, 4, b"Y", 100_100),
        itch("B", "Q", 1),
        itch("D", "Q", 99),
        itch("U", "QQII", 98, 4, 1, 99_000),
        itch("z", "Q", 0),
        itch("D", "Q", 3),
    ]
    path.write_bytes(b"".join(messages))
    said, out = imported(path)
    assert commands_in(out) == [
        "new 1 buy 10.00 50",
        f"new {2**64 - 1} buy 10.00 10",
        "modify 1 10.00 45",
        "cancel 1",
        "new 3 buy 10.00 40",
        "new t1 sell 10.00 14 ioc",
        "modify 3 10.00 30",
        "new 4 buy 9.90 1",
        "cancel 3",
    ]
    assert all(
        each in said for each in ("2 of 2", "1 broken", "1 messages about orders of unknown")
    )
    assert set(times_in(out)) == {MIDNIGHT + OPEN}


def test_orders_that_cross_in_a_halt_wait_for_the_cross_and_keep_their_priority(path):
    messages = [
        itch("H", "8scc4s", b"ACME    ", b"H", b" ", b"T1  "),
        itch_add(1, "S", 5, 1000),
        itch_add(2, "B", 8, 1001),
        itch_add(3, "B", 4, 1001),
        itch("C", "QIQcI", 2, 5, 1, b"N", 100_100),
        itch("C", "QIQcI", 1, 5, 1, b"N", 100_100),
        itch("Q", "Q8sIQc", 5, b"ACME    ", 100_100, 1, b"H"),
        itch("H", "8scc4s", b"ACME    ", b"T", b" ", b"    "),
        itch("E", "QIQ", 2, 3, 2),
    ]
    path.write_bytes(b"".join(messages))
    said, out = imported(path)
    assert commands_in(out)[1:] == [
        "cancel 1",
        "new 2 buy 10.01 3",
        "new 3 buy 10.01 4",
        "new t1 sell 10.01 3 ioc",
    ]
    assert all(each in said for each in ("2 orders crossed", "1 crosses", "1 halts", "1 of 1"))


def test_a_time_that_starts_again_is_on_the_next_day(path):
    path.write_bytes(ADD + itch("D", "Q", 1, time=0))
    assert times_in(imported(path)[1]) == [MIDNIGHT + OPEN, MIDNIGHT + 86_400 * 10**9]


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, zstandard.compress])
def test_compression_is_undone_and_must_be_whole(path, pack):
    path.write_bytes(pack(ADD))
    assert commands_in(imported(path)[1]) == ["new 1 buy 10.00 5"]
    path.write_bytes(pack(ADD)[:-3])
    assert "bytes: the compressed data is cut short" in refusal(path)


def test_lengths_that_are_left_at_zero_come_from_the_types(path):
    path.write_bytes(b"\0\0" + itch("S", "c", b"O", locate=0)[2:] + b"\0\0" + ADD[2:])
    assert commands_in(imported(path)[1]) == ["new 1 buy 10.00 5"]


def test_every_cut_within_a_message_is_named(path):
    for size in range(1, len(ADD)):
        path.write_bytes(ADD + ADD[:size])
        assert "message 2 at byte 38: the file ends in the middle" in refusal(path)


@pytest.mark.parametrize(
    ("second", "error"),
    [
        (itch("D", "I", 1), "message 2 at byte 38: a message of type D has 19 bytes in ITCH 5.0"),
        (bytes(40), "message 2 at byte 38: ITCH 5.0 has no message of type '\\x00'"),
        (itch_add(2, "?", 5, 1000), "message 2 at byte 38: an order's side must be B or S"),
        (itch_add(2, "B", 5, 1000, "A\nB"), "message 2: a symbol must be printable"),
    ],
)
def test_a_damaged_message_is_named(path, second, error):
    path.write_bytes(ADD + second)
    assert error in refusal(path)


def test_a_foreign_file_and_an_absent_symbol_are_refused(path):
    path.write_bytes(ADD)
    assert "has no symbol 'BOLT'; it has 'ACME'" in refusal(path, "--symbol", "BOLT")
    assert "line 1: expected time" in refusal(path, "--from", "lobster")
    path.write_text("id,side,price,qty\n1,buy,10,5\n")
    assert "this is not LOBSTER's message file, ITCH 5.0 or" in refusal(path)
    assert "message 1 at byte 0" in refusal(path, "--from", "itch")
    path.write_text("")
    assert "is empty" in refusal(path)
