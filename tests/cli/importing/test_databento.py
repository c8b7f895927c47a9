"""Databento's MBO records."""

import sys

import pytest
import zstandard

from tests.cli.importing.exchange import OPEN, commands_in, dbn, imported, mbo, refusal

pytest.importorskip("databento_dbn")

ADD = mbo("A", 1, "B", 5, 1000)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "day.mbo.dbn"


def test_modifies_fills_and_clears(path):
    records = [
        mbo("R"),
        mbo("A", 1, "A", 10, 1000),
        mbo("A", 2, "A", 10, 1000),
        mbo("M", 2, "A", 8, 1000),
        mbo("M", 1, "A", 12, 1000),
        mbo("A", 3, "B", 9, 999),
        mbo("T", 3, "B", 9, 1000, OPEN + 1),
        mbo("F", 3, "B", 9, 1000, OPEN + 1),  # the taker's own, as CME sends it
        mbo("F", 2, "A", 8, 1000, OPEN + 1),
        mbo("F", 1, "A", 1, 1000, OPEN + 1),
        mbo("C", 2, "A", 8, 1000, OPEN + 1),
        mbo("M", 1, "A", 11, 1000, OPEN + 1),
        mbo("C", 3, "B", 9, 999, OPEN + 1),
        mbo("T", 0, "N", 3, 999.5, OPEN + 2),
        mbo("C", 1, "A", 4, 1000, OPEN + 3),
        mbo("R", time=OPEN + 4),
    ]
    path.write_bytes(zstandard.compress(dbn(records)))
    said, out = imported(path)
    assert commands_in(out)[2:] == [
        "modify 2 10.00 8",
        "modify 1 10.00 12",
        "new 3 buy 9.99 9",
        "new t1 buy 10.00 9 ioc",
        "cancel 3",
        "modify 1 10.00 7",
        "cancel 1",
    ]
    assert all(each in said for each in ("2 of 2", "1 executions of hidden", "1 cleared"))


def test_earlier_orders_queue_as_they_are_executed_and_a_modify_shows_their_size(path):
    records = [
        ADD,
        mbo("F", 9, "B", 2, 1000, OPEN + 1),
        mbo("C", 9, "B", 2, 1000, OPEN + 1),
        mbo("F", 8, "B", 3, 1000, OPEN + 2),
        mbo("M", 8, "B", 4, 1000, OPEN + 2),
    ]
    path.write_bytes(dbn(records))
    first = ["new 9 buy 10.00 2", "new 8 buy 10.00 7", "new 1 buy 10.00 5"]
    assert commands_in(imported(path)[1])[:3] == first


def test_books_that_share_an_id_or_a_symbol_stay_apart(path):
    others = [{"instrument": 2}, {"instrument": 77}, {"publisher": 5}]
    path.write_bytes(dbn([ADD, *(mbo("A", 1, "A", 5, 900, **each) for each in others)]))
    rows = [line.split(",") for line in imported(path)[1].read_text().splitlines()[1:]]
    assert [row[2:4] for row in rows] == [[name] * 2 for name in ("ACME", "BOLT", "77", "ACME/5/1")]
    assert commands_in(imported(path, "--symbol", "BOLT")[1]) == ["new 1 sell 9.00 5"]


def test_an_order_that_the_engine_would_reject_for_its_price_is_counted(path):
    path.write_bytes(dbn([mbo("A", 2, "B", 5, -25), mbo("C", 2, "B", 5, -25), ADD]))
    said, out = imported(path)
    assert commands_in(out) == ["new 1 buy 10.00 5"] and "1 orders without" in said


def test_every_cut_within_the_metadata_or_a_record_is_refused(path):
    data = dbn([ADD, ADD])
    for size in range(4, len(data) - 2 * len(ADD), 7):
        path.write_bytes(data[:size])
        assert "in its metadata: the file ends here" in refusal(path)
    for missing in range(1, len(ADD)):
        path.write_bytes(data[:-missing])
        assert "record 2: the file ends in the middle" in refusal(path)


def test_other_data_is_refused(path):
    for data, error in [
        (dbn([], "trades"), "has the schema trades; only mbo"),
        (dbn([ADD, mbo("?")]), "record 2: its action"),
        (dbn([mbo("A", 0, "B", 5, 1000, flags=64)]), "record 1: it is about a price level"),
        (dbn([ADD, bytes(56)]), "it cannot be decoded"),
        (b"DBN\x03\xff\xff\xff\xff", "byte 4: its metadata claims"),
        (b"id,side\n", "byte 0: a DBN file begins"),
    ]:
        path.write_bytes(data)
        assert error in refusal(path, "--from", "databento")


def test_the_missing_extra_is_named(path, monkeypatch):
    path.write_bytes(dbn([ADD]))
    monkeypatch.setitem(sys.modules, "databento_dbn", None)
    assert "twinbook[databento]" in refusal(path)
