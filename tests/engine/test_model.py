"""Flow that mixes every rule gives the same events in the model, both books and a restored copy."""

import os
from collections import Counter

from tests.engine.flow import ACCOUNTS, Flow
from tests.engine.reference.venue import Venue, outcomes
from tests.engine.shown_book import BookBuilder, shown_book
from tests.engine.soak import audit_legs, soak
from tests.engine.spread_flow import SpreadFlow
from tests.engine.venues import one_by_one
from twinbook.engine.matcher import Matcher
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.records import EventFlag, EventKind, Reason

SEEDS = range(int(os.environ.get("TWINBOOK_MODEL_SEEDS", "16")))


def compare(seed, kind=Flow):
    """Run a seed's flow, and return how often each kind of event and each reason came up."""
    flow, model, builder, seen = kind(seed), Venue(), BookBuilder(), Counter()
    pin, ladder, restored = Matcher("pin"), Matcher("ladder"), Matcher("pin")
    for step in range(150):
        rows, expected = flow.batch(8) if step else flow.opening(), b""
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
            audit_legs(events, pin.catalog)
            expected += events.tobytes()
            seen.update(EventKind(each.kind).name for each in wanted)
            seen.update(flag.name for flag in EventFlag for each in wanted if each.flags & flag)
            seen.update(Reason(each.reason).name.lower() for each in wanted)
        assert restored.apply(rows, flow.time).tobytes() == expected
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


def test_limits_are_exact_for_any_tick_and_lot():
    seen = sum((compare(seed, FineStepFlow) for seed in SEEDS[: len(SEEDS) // 2]), Counter())
    reasons = "order_qty_limit", "order_notional_limit", "open_notional_limit", "position_limit"
    assert all(seen[reason] for reason in reasons)


def test_the_engine_agrees_with_the_model_on_every_rule():
    seen = sum((compare(seed, kind) for seed in SEEDS for kind in (Flow, SpreadFlow)), Counter())
    assert seen["IMPLIED"] > 20 * len(SEEDS)
    unreached = {each.name for each in EventKind} | {each.name.lower() for each in Reason}
    unreached -= set(seen)
    assert unreached == {
        *("TEXT", "APPLIED", "REFUSED"),
        *("unknown_account", "legs_apart", "invalid_field"),
    }


def test_large_batches_conserve_quantity_and_respect_limits():
    assert soak(300_000, per_seed=30_000)["trade"] > 10_000
