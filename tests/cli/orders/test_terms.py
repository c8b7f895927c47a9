"""Auction orders, trailing stops, minimum fills, orders by money and decrement in order files."""

import pytest

from tests.cli.files import outcome, read, small_catalog
from tests.command_line import run_here
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import FIRST_RULES, Action

LIMIT = {"price": "5", "qty": "2"}
MARKET = {"type": "market", "qty": "2"}


def row_of(**cells):
    cells = {"id": "1", "side": "buy"} | cells
    return f"{','.join(cells)}\n" + f"{','.join(cells.values())}\n" * 2


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        (LIMIT | {"tif": "OPG"}, LIMIT | {"tif": "at_open"}),
        (LIMIT | {"TimeInForce": "At the Close"}, LIMIT | {"tif": "at_close"}),
        (LIMIT | {"type": "LOC"}, LIMIT | {"tif": "at_close"}),
        (LIMIT | {"type": "LMT", "tif": "LOO"}, LIMIT | {"tif": "at_open"}),
        ({"qty": "2", "tif": "MOO"}, MARKET | {"tif": "at_open"}),
        ({"qty": "2", "type": "MOC", "tif": "DAY"}, MARKET | {"tif": "at_close"}),
        ({"qty": "2", "type": "Market-on-Close", "tif": "MOC"}, MARKET | {"tif": "at_close"}),
        (LIMIT | {"MinQty": "1", "Trail %": ""}, LIMIT | {"min_qty": 1}),
        ({"OrdType": "MKT", "CashOrderQty": "10.509"}, {"type": "market", "quote_qty": "10.5"}),
        (LIMIT | {"stp": "Decrement and Cancel"}, LIMIT | {"stp": "decrement"}),
        (
            {"qty": "2", "type": "TRAIL", "Trailing Amount": "0.25"},
            {"qty": 2, "type": "trailing_stop", "trail": "0.25"},
        ),
        ({"action": "amend", "trail": "1"}, {"action": Action.MODIFY, "trail": 1}),
        ({"action": "cancel", "trail": "1", "min_qty": "1"}, {"action": Action.CANCEL}),
    ],
)
def test_the_usual_spellings(cells, terms, compiled):
    expected = order_command(small_catalog(), id=1, side="buy", **{"action": Action.NEW} | terms)
    assert read(row_of(**cells), compiled=compiled).tobytes() == 2 * expected.tobytes()


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (LIMIT | {"type": "LOC", "tif": "ioc"}, "'LOC' means the tif at_close, but the row has"),
        (LIMIT | {"type": "limit", "tif": "MOO"}, "'MOO' means the type market"),
        (LIMIT | {"type": "LOC", "tif": "LOO"}, "means the tif at_close"),
        ({"qty": "2", "type": "trailing_stop"}, "has no trail"),
        ({"qty": "2", "type": "stop", "stop": "5", "TrailPercent": "2"}, "cannot be a percentage"),
        (LIMIT | {"min_qty": "some"}, "min_qty 'some' is not a number"),
        ({"action": "modify", "min_qty": "1"}, "are for a new order"),
    ],
)
def test_a_row_that_cannot_be_read_names_its_cause(cells, cause):
    records, error = outcome(row_of(**cells))
    assert not len(records) and error.startswith("orders, line 2") and cause in error


def test_a_mass_cancel_is_not_narrowed_by_a_term():
    assert "not by trail" in outcome("action,side,trail\nmass_cancel,buy,1\n")[1]


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "cells", [",,5,2,1,,,", "OPG,,5,2,,,,", ",MKT,,,,9,,", ",TRAIL,,2,,,1,", ",,5,2,,,,decrement"]
)
def test_a_new_term_needs_the_upgrade(cells, compiled):
    catalog = small_catalog()
    catalog.rules_version = FIRST_RULES
    text = "id,side,tif,type,price,qty,min_qty,quote_qty,trail,stp\n" + "1,buy,,,5,2,,,,\n" * 2
    records, error = outcome(f"{text}2,buy,{cells}\n", catalog=catalog, compiled=compiled)
    assert len(records) == 2 and "line 4" in error and "`twinbook admin upgrade`" in error


def test_match_runs_each_term_and_rejects_those_that_conflict(tmp_path):
    path = tmp_path / "orders.csv"
    path.write_text(
        "action,account,id,side,type,price,qty,stop_price,trail,min_qty,quote_qty,stp\n"
        ",a,ask,sell,,10,9,,,,,\n"
        ",b,money,buy,market,,,,,,25,\n"
        ",b,most,buy,,10,9,,,8,,\n"
        ",b,stop,sell,trailing_stop,,1,,2,,,\n"
        "modify,b,stop,,,,,,1,,,\n"
        ",a,own,buy,,10,3,,,,,decrement\n"
        ",b,two,buy,market,,,,,1,25,\n"
        ",b,both,buy,market,,1,,,,25,\n"
        ",b,priced,buy,,10,1,,1,,,\n"
        "modify,b,stop,,trailing_stop,,,5,,,,\n"
    )
    assert run_here("match", path).cells("event id qty leaves reason")[1:] == [
        "accepted money 2 2",
        "trade money 2 0",
        "accepted most 9 9",
        "cancelled most 9 0 unfilled",
        "accepted stop 1 1",
        "modified stop 1 1",
        "accepted own 3 3",
        "modified ask 4 4 self_trade",
        "cancelled own 3 0 self_trade",
        "rejected two conflicting_terms",
        "rejected both 1 conflicting_terms",
        "rejected priced 1 conflicting_terms",
        "modify_rejected stop conflicting_terms",
    ]
