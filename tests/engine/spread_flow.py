"""Seeded flow that mixes every rule with spreads and with combinations made on the fly."""

import numpy as np

from tests.engine.flow import ACCOUNTS, Flow
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Instrument, Leg
from twinbook.engine.model.legs import combination, format_legs
from twinbook.engine.records import BY_LEGS, OFF_GRID, Action

OUTRIGHTS = [*(Instrument.of(symbol, "0.25") for symbol in "ABCD"), Instrument.of("E", "0.5")]
CALENDARS = ["A1 B-1", "C1 B-1", "A1 C-1", "C1 D-1", "A-1 D1", "B1 D-1"]
OTHERS = ["A1 B-2 C1", "A2 B-3", "A1 E-1", "A1 B1", "B2 E-1", "A1 B-1 C-1 D1", "B2 C3 D1"]
INVALID = ["A2 B-2", "A1 A-1", "A0 B1", "A1 B2000"]


def legs_of(text):
    return tuple(Leg(term[0], int(term[1:])) for term in text.split())


class SpreadFlow(Flow):
    """A `Flow` that also trades spreads and combinations."""

    def __init__(self, seed, ids=40):
        super().__init__(seed, ids)
        pick = self.random.choice
        self.centre, self.spread = pick([100, 100, 100, 3, 10**14 - 3]), pick([2, 4, 8])
        self.catalog = Catalog(OUTRIGHTS, ACCOUNTS)
        for text in pick([CALENDARS, CALENDARS[:3], OTHERS[:2], CALENDARS[:4] + OTHERS]):
            made = combination(legs_of(text), self.catalog)
            self.catalog.add_instrument(Instrument(text, made.tick, made.lot, made.legs))
        self.by_legs = pick([0, 0.1, 0.2])

    def orders(self, size):
        rows = super().orders(size)
        for number, spread in self.catalog.listed().items():
            priced = (rows["instrument"] == number) & (abs(rows["price"] - self.centre) < 100)
            rows["price"][priced & (rows["price"] > OFF_GRID)] += self.fair(spread) - self.centre
        return rows

    def fair(self, instrument):
        catalog, tick = self.catalog, instrument.tick
        ticks = [catalog.instruments[catalog.instrument_number(s)].tick for s, _ in instrument.legs]
        weights = (tick.count(t.times(r)) for t, (_, r) in zip(ticks, instrument.legs, strict=True))
        return self.centre * (sum(weights) if instrument.legs else 1)

    def with_text_ids(self, rows):
        """Also name some orders' instrument by its legs: in any order, and either way round."""
        parts = []
        for chunk in np.array_split(rows, min(len(rows), 8)):
            if self.random.random() < self.by_legs:
                parts += self.by_its_legs(chunk[:1])
            parts.append(super().with_text_ids(chunk))
        return join_commands(parts)

    def by_its_legs(self, row):
        text = self.random.choice(CALENDARS + OTHERS * 2 + INVALID[: self.random.choice([0, 0, 4])])
        sign = self.random.choice([1, -1])
        legs = [Leg(symbol, sign * ratio) for symbol, ratio in legs_of(text)]
        self.random.shuffle(legs)
        outrights = Catalog(
            Instrument("-" if each.legs else each.symbol, each.tick, each.lot)
            for each in self.catalog.instruments
        )
        made = commands.order_command(outrights, Action.CANCEL, 0, symbol=format_legs(legs))
        if text not in INVALID and row["price"][0] > OFF_GRID:
            row["price"] = self.fair(combination(legs, outrights)) + self.random.randint(-3, 3)
        row["instrument"] = BY_LEGS
        return [made[:-2]]
