"""Flow that mixes every rule gives the same events in the model, both books and a restored copy."""

import os
from collections import Counter
from fractions import Fraction

from tests.engine.flow import ACCOUNTS, INSTRUMENTS, Flow
from tests.engine.funded_flow import FundedFlow
from tests.engine.reference.venue import Venue, outcomes
from tests.engine.shown_book import BookBuilder, shown_book
from tests.engine.soak import audit_legs, soak
from tests.engine.spread_flow import SpreadFlow
from tests.engine.venues import one_by_one
from twinbook.engine.matcher import Matcher
from twinbook.engine.model.balance_changes import balance_changes
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.funds import holder_number, list_balances, to_units
from twinbook.engine.records import EventFlag, EventKind, Reason

SEEDS = range(int(os.environ.get("TWINBOOK_MODEL_SEEDS", "16")))


def positions(matcher):
    held = matcher.image().tables["holdings"].tolist()
    return {(account, number): (high << 64) + low % 2**64 for account, number, high, low in held}


def check_balances(matcher, model, changed):
    """`changed` has what the events so far have added to each total."""
    balances = list_balances(matcher.balances, matcher.catalog)
    assert model.balances() == {
        (holder_number(matcher.catalog, each.account), each.asset): (
            Fraction(each.total),
            Fraction(each.held),
        )
        for each in balances
    }
    totals = {(each.account, each.asset): to_units(each.total) for each in balances}
    assert totals == {key: units for key, units in changed.items() if units}


def opening(flow, seed):
    """A third of the seeds begin under the first rules."""
    first = [flow.begin_under_first_rules()] if seed % 3 == 2 else []
    return join_commands([*first, flow.opening()])


def compare(seed, kind=Flow):
    """Run a seed's flow, and return how often each kind of event and each reason came up."""
    flow, model, builder, seen = kind(seed), Venue(), BookBuilder(), Counter()
    pin, ladder, restored = Matcher("pin"), Matcher("ladder"), Matcher("pin")
    changed = Counter()
    for step in range(150):
        rows, expected = flow.batch(8) if step else opening(flow, seed), b""
        for command in one_by_one(rows):
            due = pin.next_due
            events = pin.apply(command, flow.time)
            wanted = model.apply(command, flow.time)
            assert outcomes(events) == wanted, f"seed {seed}, command {pin.seq}: {command}"
            assert events.tobytes() == ladder.apply(command, flow.time).tobytes()
            if step and any(each.request == 0 for each in wanted):
                assert due <= flow.time
            pin.check_invariants()
            ladder.check_invariants()
            builder.read(events)
            for change in balance_changes(events, pin.catalog):
                changed[change.account, change.asset] += change.units
            audit_legs(events, pin.catalog)
            flow.observe(events, pin.catalog)
            expected += events.tobytes()
            seen.update(EventKind(each.kind).name for each in wanted)
            seen.update(flag.name for flag in EventFlag for each in wanted if each.flags & flag)
            seen.update(Reason(each.reason).name.lower() for each in wanted)
        assert restored.apply(rows, flow.time).tobytes() == expected
        assert positions(pin) == {key: lots for key, lots in model.positions.items() if lots}
        check_balances(pin, model, changed)
        assert builder.book() == shown_book(pin)
        if flow.random.random() < 0.1:
            assert restored.image().state_hash() == pin.image().state_hash()
            source, book = flow.random.choice([(pin, "ladder"), (ladder, "pin")])
            restored = Matcher(book, source.image())
            restored.check_invariants()
    assert pin.image().state_hash() == ladder.image().state_hash()
    return seen


class FineStepFlow(Flow):
    """Flow under risk limits, with ticks and lots that are too fine or large for 64 bits."""

    def __init__(self, seed):
        super().__init__(seed)
        instruments = [
            Instrument.of("A", "0.25"),
            Instrument.of("B", "0.250000000000001"),
            Instrument.of("C", "0.25", "0.999999999999999"),
            Instrument.of("D", "0.000001", 100_000),
        ]
        self.catalog, self.controls = Catalog(instruments, ACCOUNTS), [self.limit]


class AuctionFlow(Flow):
    """Flow on one instrument that is often in an auction, and rich in the terms of version 2."""

    def __init__(self, seed):
        super().__init__(seed, ids=60)
        self.catalog, self.controls = (
            Catalog(INSTRUMENTS[:1], ACCOUNTS),
            [self.phase] * 3 + [self.rule],
        )
        self.rates = dict.fromkeys(["AT_OPEN", "AT_CLOSE", "TRAILING_STOP", "MARKET"], 0.15)
        self.rates |= {"min_qty": 0.2, "quote_qty": 0.6, "retrail": 0.2}


def test_the_engine_agrees_with_the_model_on_auctions_and_the_newer_terms():
    seen = sum((compare(seed, AuctionFlow) for seed in SEEDS[: len(SEEDS) // 2]), Counter())
    assert min(seen["AUCTION"], seen["TRIGGERED"], seen["self_trade"]) > 5 * len(SEEDS)


def test_limits_are_exact_for_any_tick_and_lot():
    seen = sum((compare(seed, FineStepFlow) for seed in SEEDS[: len(SEEDS) // 2]), Counter())
    reasons = "order_qty_limit", "order_notional_limit", "open_notional_limit", "position_limit"
    assert all(seen[reason] for reason in reasons)


def test_the_engine_agrees_with_the_model_on_every_rule():
    kinds = Flow, SpreadFlow, FundedFlow
    seen = sum((compare(seed, kind) for seed in SEEDS for kind in kinds), Counter())
    assert min(seen["IMPLIED"], seen["insufficient_funds"]) > 20 * len(SEEDS)
    unreached = {each.name for each in EventKind} | {each.name.lower() for each in Reason}
    unreached -= set(seen)
    assert unreached == {
        *("TEXT", "APPLIED"),
        *("unknown_account", "legs_apart"),
    }


def test_large_batches_conserve_quantity_and_respect_limits():
    assert soak(300_000, per_seed=30_000)["trade"] > 10_000
