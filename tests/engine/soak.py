"""Long mixed flow, too much for the model: `python -m tests.engine.soak 50000000`.

Both books and a copy that is restored again and again must give the same events and state. The
invariants must hold, every order's quantity must add up, and no trade may break a limit or a band.
"""

import sys
from collections import Counter

import numpy as np

from tests.engine.flow import Flow
from tests.engine.spread_flow import SpreadFlow
from twinbook.engine import records
from twinbook.engine.matcher import Matcher
from twinbook.engine.records import ABSENT, EventFlag, EventKind, Side
from twinbook.engine.structs import join_rows

NO_TAKER = EventFlag.TAKER_LEG | EventFlag.TAKER_HIDDEN
NO_MAKER = EventFlag.MAKER_LEG | EventFlag.MAKER_HIDDEN


def soak(total, first_seed=0, per_seed=200_000):
    seen = Counter()
    for seed in range(first_seed, first_seed + -(-total // per_seed)):
        events, matcher = run(seed, per_seed)
        audit(events, matcher)
        audit_bands(events, len(matcher.catalog.instruments))
        audit_legs(events, matcher.catalog)
        seen["commands"] += matcher.seq
        counts = np.bincount(events["kind"])
        seen += {EventKind(kind).name.lower(): int(n) for kind, n in enumerate(counts) if n}
        print(f"seed {seed}: {seen['commands']:,} commands so far", file=sys.stderr)
    return seen


def run(seed, count):
    flow = (Flow, SpreadFlow)[seed % 2](seed, ids=(30, 300, 3000)[seed % 3])
    pin, ladder, restored = Matcher("pin"), Matcher("ladder"), Matcher("ladder")
    rows, parts = flow.opening(), []
    while pin.seq < count:
        parts.append(join_rows([pin.apply(rows, flow.time)], records.Event))
        flow.observe(parts[-1][:0], pin.catalog)
        for other in (ladder, restored):
            assert other.apply(rows, flow.time).tobytes() == parts[-1].tobytes(), f"seed {seed}"
        if flow.random.random() < 0.05:
            for each in (pin, ladder, restored):
                each.check_invariants()
                assert each.image().state_hash() == pin.image().state_hash(), f"seed {seed}"
            restored = Matcher("pin" if restored.book == "ladder" else "ladder", restored.image())
        rows = flow.batch(1000)
    return join_rows(parts, records.Event), pin


def audit(events, matcher):
    """Follow each order through its events, as taker and as maker."""
    kind, position = events["kind"], np.arange(len(events))
    own = np.isin(kind, [0, 1, 2, 3, EventKind.TRIGGERED, EventKind.REFILLED])
    own &= events["flags"] & NO_TAKER == 0
    trade = (kind == EventKind.TRADE) & (events["flags"] & NO_MAKER == 0)
    rows = np.concatenate([position[own], position[trade]])
    number = np.concatenate([events["order"][own], events["maker_order"][trade]])
    leaves = np.concatenate([events["leaves"][own], events["maker_leaves"][trade]])
    order = np.lexsort((rows, number))
    rows, number, leaves = rows[order], number[order], leaves[order]
    kind, side, price, qty = (events[name][rows] for name in ("kind", "side", "price", "qty"))

    first = np.diff(number, prepend=-1) != 0
    assert np.array_equal(first, kind == EventKind.ACCEPTED), "an order appears from nowhere"
    sets_terms = first | (kind == EventKind.MODIFIED)
    taken = np.where((kind == EventKind.TRADE) | (kind == EventKind.CANCELLED), qty, 0)
    assert (sets_terms | (leaves == np.roll(leaves, 1) - taken)).all(), "quantity is not conserved"
    assert (leaves >= 0).all() and (qty > 0).all()
    open_at_end = np.roll(first, -1) & (leaves > 0)
    resting = np.sort(matcher.image().tables["orders"][["number", "qty"]], order="number")
    assert resting.tolist() == list(zip(number[open_at_end], leaves[open_at_end], strict=True))

    terms = np.maximum.accumulate(np.where(sets_terms, np.arange(len(rows)), 0))
    within = np.where(side[terms] == Side.BUY, price <= price[terms], price >= price[terms])
    assert (within | (price[terms] == ABSENT))[kind == EventKind.TRADE].all(), "a limit was broken"


def audit_bands(events, instruments):
    kind, price, position = events["kind"], events["price"], np.arange(len(events))
    continuous = (kind == EventKind.TRADE) & (events["flags"] & EventFlag.AUCTION == 0)
    for instrument_id in range(instruments):
        here = events["instrument"] == instrument_id
        for side, inside in ((Side.BUY, np.less_equal), (Side.SELL, np.greater_equal)):
            moves = here & (kind == EventKind.BAND) & (events["side"] == side)
            latest = np.maximum.accumulate(np.where(moves, position, -1))
            bound = continuous & here & (latest >= 0) & (price[latest] != ABSENT)
            assert inside(price, price[latest])[bound].all(), "a band was broken"


def audit_legs(events, catalog):
    """In each command, a spread order's fills and its legs' trades agree in lots and in money."""
    owed, money = Counter(), Counter()
    fields = ["seq", "instrument", "side", "price", "qty", "flags", "order", "maker_order"]
    spreads = [number for number, each in enumerate(catalog.instruments) if each.legs]
    wanted = np.isin(events["instrument"], spreads) | (events["flags"] >= EventFlag.IMPLIED)
    trades = events[wanted & (events["kind"] == EventKind.TRADE)][fields].tolist()
    for seq, number, side, price, qty, flags, taker, maker in trades:
        instrument, bought = catalog.instruments[number], qty if side == Side.BUY else -qty
        for order, lots, flag in ((taker, bought, NO_TAKER), (maker, -bought, NO_MAKER)):
            value = lots * price * instrument.tick.units * 10 ** (18 - instrument.tick.places)
            if order and instrument.legs:
                owed.update({(seq, order, leg): ratio * lots for leg, ratio in instrument.legs})
                money[seq, order] += value
            elif order and flags & flag:
                owed[seq, order, instrument.symbol] -= lots
                money[seq, order] -= value
    assert not any(owed.values()), "a leg was left alone"
    assert not any(money.values()), "the legs' prices do not add up to the spread's"


if __name__ == "__main__":
    for name, count in soak(int(sys.argv[1])).items():
        print(f"{name:16}{count:>14,}")
