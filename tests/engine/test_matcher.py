"""The matcher on raw records: garbage, growth, senders, and the check of its invariants."""

import numpy as np
import pytest

from tests.engine.venues import batch, one_by_one, small_venue
from twinbook.engine.compiler.growth import blank_rows, lengthen
from twinbook.engine.matcher import BOOKS, InvariantError, Matcher
from twinbook.engine.model import commands
from twinbook.engine.records import FIRST_CONTROL, UNKNOWN, Action, Command, EventKind, Reason, Side

each_book = pytest.mark.parametrize("book", BOOKS)


def garbage(seed, count, actions):
    """Make records in which each field is usually plausible, and otherwise any bits at all."""
    rng = np.random.default_rng(seed)
    rows = np.frombuffer(rng.bytes(80 * count), Command.dtype).copy()
    for name in Command.dtype.names:
        wanted = name in ("side", "id", "price", "qty")
        plausible = rng.integers(0, 3 if name in ("side", "account") else 12, count)
        plausible = plausible * (wanted | (rng.random(count) < 0.15))
        tame = rng.random(count) < 0.95
        rows[name][tame] = plausible[tame]
    rows["action"] = rng.choice(actions, count)
    rows["request"] = np.arange(1, count + 1)
    return rows[rows["action"] != Action.EPOCH]  # an unknown version of the rules is fatal


@each_book
def test_garbage_from_a_client_is_answered_and_breaks_nothing(book):
    matcher, kinds = small_venue(book), set()
    rows = garbage(1, 5000, [0] * 20 + [1, 2] * 5 + [*range(-3, FIRST_CONTROL)])
    for records in one_by_one(rows):
        events, command = matcher.apply(records, 0), records[-1]
        answers = events[(events["request"] == command["request"]) & (events["kind"] != 15)]
        assert {command["account"], UNKNOWN} & set(answers["account"])
        kinds |= set(events["kind"].tolist())
        matcher.check_invariants()
    assert kinds >= set(range(7))
    assert Matcher(book, matcher.image()).image().state_hash() == matcher.image().state_hash()


@each_book
def test_garbage_control_commands_break_nothing(book):
    matcher = small_venue(book)
    rows = garbage(2, 20_000, [0] * 20 + [1, 2, 15, 127, *range(FIRST_CONTROL, 48)])
    for time, records in enumerate(np.array_split(rows, 1000)):
        matcher.apply(records, time)
        matcher.check_invariants()
    assert Matcher(book, matcher.image()).image().state_hash() == matcher.image().state_hash()


@each_book
def test_tables_grow_inside_a_batch_without_changing_its_events(book):
    rng, count = np.random.default_rng(3), 30_000
    sides = rng.integers(1, 3, count)
    prices = 10**6 + (2 * sides - 3) * rng.integers(-10, 10**5, count)
    rows = batch(id=rng.integers(0, 2**63, count), side=sides, price=prices, qty=3)
    whole, stepwise = small_venue(book), small_venue(book)
    before = len(whole.state.arrays["orders"])
    events = whole.apply(rows, 0).tobytes()
    assert events == b"".join(stepwise.apply(part, 0).tobytes() for part in np.split(rows, 300))
    assert len(whole.state.arrays["orders"]) > 16 * before
    whole.check_invariants()


def test_many_instruments_and_accounts_can_be_added():
    catalog = small_venue(instruments=300, accounts=200).catalog
    assert (catalog.instruments[299].symbol, catalog.accounts[199]) == ("S299", "A199")


def test_a_senders_orders_are_cancelled_but_not_an_earlier_holders():
    matcher = small_venue()
    for part in (
        commands.open_sender(1, 0, "first", 7, 0),
        batch(id=1, sender=1, request=5, side=Side.BUY, price=9, qty=1),
        commands.close_sender(1),
        commands.open_sender(1, 0, "second", 8, 0),
        batch(id=[2, 3], sender=[1, 0], request=[1, 0], side=Side.BUY, price=9, qty=1),
    ):
        matcher.apply(part, 0)
    assert matcher.senders["last_request"][1] == 1
    events = matcher.apply(commands.cancel_sender_orders(1), 0)
    assert events[["kind", "id", "reason"]].tolist() == [
        (EventKind.CANCELLED, 2, Reason.DISCONNECTED),
        (EventKind.APPLIED, 0, Reason.NONE),
    ]


def test_newer_rules_stop_the_matcher():
    command = commands.begin_epoch(1)
    command["id"] += 1  # where the `Epoch` view keeps the version
    with pytest.raises(ValueError, match="upgrade"):
        Matcher().apply(command, 0)


@pytest.mark.parametrize(
    ("book", "table", "field", "message"),
    [
        ("pin", "orders", "qty", "totals are wrong"),
        ("pin", "orders", "price", "wrong price"),
        ("pin", "orders", "id", "found by its id"),
        ("pin", "orders", "slot", "lost its slot"),
        ("pin", "levels", "height", "height is wrong"),
        ("pin", "nodes", "free_slots", "free slots are wrong"),
        ("ladder", "orders", "qty", "totals are wrong"),
        ("ladder", "orders", "ahead", "links disagree"),
        ("ladder", "pages", "occupied", "not the pages' first"),
    ],
)
def test_the_check_of_invariants_can_fail(book, table, field, message):
    matcher = small_venue(book)
    matcher.apply(batch(id=range(3), side=Side.SELL, price=[5, 6, 7], qty=2), 0)
    matcher.image()  # which puts every level of `pin` in its tree
    matcher.check_invariants()
    matcher.state.arrays[table][field][1] += 1
    with pytest.raises(InvariantError, match=message):
        matcher.check_invariants()


@pytest.mark.parametrize("book", BOOKS)
def test_every_id_is_found_while_the_index_moves_to_a_larger_table(book):
    matcher, rng = small_venue(book), np.random.default_rng(0)
    live, moving = np.zeros(0, np.uint64), 0
    while len(live) < 40_000:
        new, live = rng.integers(0, 2**64, 120, np.uint64), rng.permutation(live)
        events = matcher.apply(batch(id=new, side=Side.BUY, price=rng.integers(1, 99), qty=1), 0)
        assert (events["kind"] == EventKind.ACCEPTED).all()
        ended, live = live[:20], np.concatenate([live[20:], new])
        if len(ended):
            events = matcher.apply(batch(action=Action.CANCEL, id=ended), 0)
            assert (events["kind"] == EventKind.CANCELLED).all()
        if len(matcher.state.arrays["old_ids"]) > 1:
            moving += 1
            matcher.check_invariants()
    assert moving > 20 and len(matcher.state.arrays["old_ids"]) == 1


def test_a_large_table_is_remapped_unless_another_array_shows_it():
    tables = {"rows": blank_rows(Command.dtype, 100_000)}
    tables["rows"]["qty"] = 7
    mapping = tables["rows"].base.obj
    lengthen(tables, "rows", 200_000)
    shown = tables["rows"]
    assert shown.base.obj is mapping
    lengthen(tables, "rows", 400_000)
    assert tables["rows"].base.obj is not mapping and len(tables["rows"]) == 400_000
    assert tables["rows"]["qty"].sum() == shown["qty"].sum() == 700_000
