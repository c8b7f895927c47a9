"""Seeded flow that mixes every rule.

Each seed turns a different set of features on, since a feature that is always present hides the
states that only its absence reaches.
"""

import random
from dataclasses import replace
from datetime import date

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.batches import join_commands, number_requests
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.legs import is_combination
from twinbook.engine.model.schedule import DAYS
from twinbook.engine.records import (
    ABSENT,
    EVERYONE,
    FIRST_RULES,
    MAX_QTY,
    OFF_GRID,
    QUOTE_BASE,
    RULES_VERSION,
    Action,
    Command,
    CommandFlag,
    EventKind,
    OrderType,
    TimeInForce,
)

SECOND = 10**9
INSTRUMENTS = [
    Instrument.of("A", "0.25"),
    Instrument.of("B", "0.25"),
    Instrument.of("C", 1, "0.001"),
]
ACCOUNTS = ["x", "y", "z", "w"]
STARTS = [1_700_000_000, 1_710_000_000, 1_712_300_000, 1_730_500_000]  # three before a clock change
ZONES = [None, "America/New_York", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"]


class Flow:
    """A seeded generator of batches that mix every rule."""

    def __init__(self, seed, ids=25):
        self.random, self.rng, self.ids = random.Random(seed), np.random.default_rng(seed), ids
        choice = self.random.choice
        self.catalog = Catalog(INSTRUMENTS[: choice([1, 1, 3])], ACCOUNTS)
        self.centre, self.spread = choice([100, 100, 2, 10**17]), choice([2, 6, 20])
        self.scale = choice([1, 1, 1, 1, 10**9 + 7, MAX_QTY // 12])
        self.rates = {}
        self.time, self.requests = choice(STARTS) * SECOND, 0
        kinds = [self.band, self.phase, self.schedule, self.breaker, self.limit, self.rule]
        kinds += [self.calendar, self.minimum]
        self.trades, self.venue = [], None  # for flow that is told what happened
        self.controls = [each for each in kinds if self.random.random() < 0.5] + [self.other]

    def begin_under_first_rules(self):
        """Return a journal's first command, and upgrade at some later moment."""
        self.catalog.rules_version = FIRST_RULES
        self.controls.append(self.upgrade)
        return commands.begin_epoch(1, FIRST_RULES)

    def observe(self, events, catalog):
        """Learn the venue's trades and listings, so that later batches can bust and delist."""
        if self.venue is None and self.random.random() < 0.5:
            self.controls.append(self.life_cycle)
        self.venue = catalog
        for rows in np.split(events, np.flatnonzero(events["kind"] != EventKind.TEXT) + 1)[:-1]:
            if rows["kind"][-1] == EventKind.TRADE:
                self.trades = [*self.trades[-20:], rows.copy()]

    def opening(self):
        catalog = self.catalog
        parts = [
            commands.list_instrument(*each, catalog) for each in enumerate(catalog.instruments)
        ]
        parts += [commands.open_account(*each) for each in enumerate(ACCOUNTS)]
        parts += [commands.open_sender(number, 0, "", 0, 0) for number in (1, 2)]
        for each in catalog.instruments:
            settings = {
                "negative_prices": self.random.random() < 0.7,
                "allocation": self.random.choice(["price_time", "price_time", "pro_rata"]),
                "band_window_ms": 20_000,
                "halt_ms": 4000,
                "auction_ms": 5000,
                "limit_state_ms": 2000,
                "max_slices": 10,
            }
            parts.append(commands.configure(catalog, settings, symbol=each.symbol))
        return join_commands(parts)

    def batch(self, size):
        """Move the time on, and return `size` clients' commands, perhaps after an operator's."""
        leaps = any(each in self.controls for each in (self.schedule, self.breaker, self.calendar))
        steps, weights = [0, 1, 3, 3600, 20_000, 900_000], [6, 6, 3, leaps * 2, 0.3, 0.1]
        self.time += self.random.choices(steps, weights)[0] * SECOND
        parts = [self.control()] if self.random.random() < 0.4 else []
        rows = join_commands([*parts, self.with_text_ids(self.orders(size))])
        self.requests += number_requests(rows, self.requests + 1)
        return rows

    def control(self):
        try:
            return self.random.choice(self.controls)()
        except InputError as error:
            assert "admin upgrade" in str(error)
            return commands.tick()

    def orders(self, size):
        rng, rows = self.rng, Command.zeros(size)

        def sometimes(feature, *rates):
            rate = self.rates.setdefault(feature, self.random.choice(rates or (0, 0.05, 0.25)))
            return rng.random(size) < rate

        def quantities(limit):
            return rng.integers(1, limit + 1, size) * self.scale - rng.integers(0, self.scale, size)

        action = rows["action"] = rng.choice(4, size, p=[0.6, 0.15, 0.247, 0.003])
        new, modify = action == Action.NEW, action == Action.MODIFY
        rows["id"] = rng.integers(0, self.ids, size).astype(np.uint64) * np.uint64(2**61 + 1)
        rows["account"], rows["sender"] = rng.integers(0, 4, size), rng.integers(0, 3, size)
        rows["instrument"] = rng.choice(
            [*self.catalog.listed()] * 20 + [*self.catalog.delisted], size
        )
        side = rng.integers(1, 3, size)
        rows["side"] = side * (new | (rng.random(size) < 0.1))
        away = (2 * side - 3) * rng.integers(-self.spread // 2, self.spread + 1, size)
        self.centre += self.random.randint(-1, 1)
        rows["price"], rows["qty"] = self.centre + away, quantities(12)
        for each in list(OrderType)[1:]:
            rows["type"][new & sometimes(each.name, 0, 0.03, 0.12)] = each
        for each in list(TimeInForce)[1:]:
            rows["tif"][new & sometimes(each.name)] = each
        stop, sloppy = rows["type"] >= OrderType.STOP, sometimes("sloppy", 0, 0.03)
        at_auction = rows["tif"] >= TimeInForce.AT_OPEN
        rows["tif"][at_auction & stop & ~sloppy] = TimeInForce.GTC
        rows["type"][at_auction & ~stop & sometimes("market at auction", 0, 0.5)] = OrderType.MARKET
        trigger = self.centre - (2 * side - 3) * rng.integers(-1, self.spread, size)
        retriggers = modify & sometimes("retrigger", 0, 0.1, 0.5)
        rows["stop_price"] = np.where(stop | sloppy | retriggers, trigger, ABSENT)
        rows["tif"][modify & sloppy] = TimeInForce.DAY
        rows["type"][modify & sometimes("retrail", 0, 0.2)] = OrderType.TRAILING_STOP
        trailing = rows["type"] == OrderType.TRAILING_STOP
        rows["stop_price"][trailing] = rng.integers(0, 2 + self.spread, size)[trailing]
        unpriced = trailing | np.isin(rows["type"], (OrderType.MARKET, OrderType.STOP))
        rows["price"][unpriced & ~sloppy | modify & (rng.random(size) < 0.5)] = ABSENT
        rows["qty"][modify & (rng.random(size) < 0.3)] = ABSENT
        shows = ~unpriced & np.isin(rows["tif"], (0, TimeInForce.DAY, TimeInForce.GTD)) | sloppy
        rows["display_qty"] = quantities(3) * (shows & sometimes("iceberg", 0, 0.1, 0.4))
        expires = self.time + rng.integers(0, 30, size) * SECOND
        rows["expires"] = expires * (
            (rows["tif"] == TimeInForce.GTD) | modify & sometimes("redate", 0, 0.1)
        )
        rows["stp"] = rng.integers(1, 5, size) * (sometimes("stp", 0, 0.1, 0.6) & (new | sloppy))
        rows["flags"] = (
            CommandFlag.DEFAULT_SYMBOL * (rng.random(size) < 0.7)
            + CommandFlag.POST_ONLY * (shows & sometimes("post_only") & (new | sloppy))
            + CommandFlag.TOTAL_QTY * sometimes("total", 0, 0.5)
        )
        is_whole = np.isin(rows["tif"], (TimeInForce.FOK, TimeInForce.AON))
        has_minimum = sometimes("min_qty") & (new & ~stop & ~at_auction & ~is_whole | sloppy)
        rows["flags"][has_minimum] |= CommandFlag.MIN_QTY
        rows["stop_price"][has_minimum] = np.minimum(quantities(8), rows["qty"] + 1)[has_minimum]
        by_quote = sometimes("quote_qty", 0, 0.6) & (rows["type"] == OrderType.MARKET)
        by_quote &= ~(at_auction | is_whole | has_minimum) | sloppy
        for row, lots in zip(np.flatnonzero(by_quote), quantities(12).tolist(), strict=False):
            amount = min(lots * abs(self.centre) + lots % 3 - 1, 10**8 * QUOTE_BASE)
            rows["spare32"][row], rows["stop_price"][row] = divmod(max(0, amount), QUOTE_BASE)
            rows["qty"][row], rows["flags"][row] = (
                ABSENT,
                rows["flags"][row] | CommandFlag.QUOTE_QTY,
            )
        for field in ("price", "qty", "display_qty"):
            wrong = sometimes(f"wrong {field}", 0, 0.01)
            rows[field][wrong] = rng.choice([OFF_GRID, -1, 2**62], size)[wrong]
        return rows

    def with_text_ids(self, rows):
        """Send a quarter of the ids as text."""
        as_text = (rows["id"] % 4 == 1) & (rows["action"] != Action.MASS_CANCEL)
        rows = np.repeat(rows.view(np.uint8).reshape(-1, 80), 1 + as_text, 0).view(Command.dtype)[
            :, 0
        ]
        positions = np.flatnonzero(as_text) + np.arange(np.count_nonzero(as_text))
        texts = np.zeros(len(positions), [("action", "i8", 2), ("text", "S64")])
        texts["action"][:, 0], texts["text"] = Action.TEXT, rows["id"][positions].astype("S64")
        rows[positions] = texts.view(Command.dtype)
        return rows

    def configure(self, choices, **owner):
        key = self.random.choice(list(choices))
        return commands.configure(self.catalog, {key: self.random.choice(choices[key])}, **owner)

    def symbol(self):
        return self.random.choice([*self.catalog.listed().values()]).symbol

    def band(self):
        if self.random.random() < 0.2:
            return (
                self.configure(
                    {"reference_price": [None, 25, 26], "band_window_ms": [5000]},
                    symbol=self.symbol(),
                )
                if self.centre < 1000
                else commands.tick()
            )
        return self.configure({"band_percent": [None, 1, 2, 3, 5, 50]}, symbol=self.symbol())

    def phase(self):
        phase, duration_ms = self.random.choice(
            [("continuous", 0)] * 6
            + [("auction", 0), ("auction", 0), ("auction", 4000)]
            + [("halted", 0), ("halted", 1000), ("closed", 0)]
        )
        number = self.catalog.instrument_number(self.symbol())
        return commands.set_phase(self.random.choice([number, EVERYONE]), phase, duration_ms)

    def schedule(self):
        if self.random.random() < 0.2:
            return self.configure({"utc_offset": ["+00:00", "-05:00", "+05:30"]})
        start = self.random.randrange(24)
        open, closing, close, start = (f"{(start + hours) % 24:02}:00" for hours in (2, 19, 22, 0))
        full = {"opening_auction": start, "open": open, "closing_auction": closing, "close": close}
        schedules = [full, full | {"days": DAYS[:5]}, {"open": open, "close": open}, None]
        return self.configure({"schedule": schedules}, symbol=self.symbol_or_venue())

    def symbol_or_venue(self):
        return self.symbol() if self.random.random() < 0.6 else None

    def calendar(self):
        today = date(1970, 1, 1).toordinal() + self.time // (86_400 * SECOND)
        dates = [date.fromordinal(today + each) for each in self.random.sample(range(-1, 4), 2)]
        early = {each: f"{self.random.randrange(24):02}:30" for each in dates}
        choices = {"time_zone": ZONES, "holidays": [None, [], dates], "early_closes": [None, early]}
        return self.configure(choices, symbol=self.symbol_or_venue())

    def minimum(self):
        symbol = self.symbol()
        instrument = self.catalog.instruments[self.catalog.instrument_number(symbol)]
        lots = instrument.lot.times(3 * self.scale)
        notional = round(min(10**10, abs(lots * instrument.tick.times(self.centre))), 8) or None
        choices = {"min_order_qty": [None, lots], "min_order_notional": [None, notional]}
        return self.configure(choices, symbol=symbol)

    def upgrade(self):
        if self.random.random() < 0.1:
            self.catalog.rules_version = RULES_VERSION
        is_stale = (
            self.random.random() < 0.5 and self.venue and self.venue.rules_version > FIRST_RULES
        )
        return commands.begin_epoch(1, FIRST_RULES if is_stale else self.catalog.rules_version)

    def life_cycle(self):
        catalog, dice = self.catalog, self.random.random()
        if dice < 0.5 and self.trades:
            return life_cycle.bust(catalog, self.random.choice(self.trades))
        if dice < 0.7:
            return life_cycle.cancel_all(catalog, self.symbol())
        if dice < 0.75:
            return life_cycle.close_account(catalog, "y")
        return self.relist()

    def relist(self):
        """Delist an instrument, and list its symbol again."""
        symbol = self.symbol()
        ending, number = (
            life_cycle.delist(self.catalog, symbol),
            self.catalog.instrument_number(symbol),
        )
        for each in self.venue.instruments[len(self.catalog.instruments) :]:
            self.catalog.add_instrument(each)
        instrument = self.catalog.instruments[number]
        for each in [*self.venue.delisted, *self.catalog.spreads_on(number), number]:
            self.catalog.delist(each)
        if is_combination(instrument):  # which a named spread replaces by itself
            instrument = replace(instrument, symbol=f"N{number}")
            ending = commands.tick()
        listing = commands.list_instrument(len(self.catalog.instruments), instrument, self.catalog)
        self.catalog.add_instrument(instrument)
        return join_commands([ending, listing])

    def breaker(self):
        values = [100, 99, 95, 94, 93, 93, 90, 87, 80]
        choices = {"index_reference": [100], "index_value": values, "breaker_halt_ms": [2000]}
        return self.configure(choices)

    def limit(self):
        def amounts(typical):
            return [None, *(min(10**14, typical * self.scale * each) for each in (1, 3))]

        price = max(1, abs(self.centre) // 4)
        choices = {
            "max_order_qty": amounts(9),
            "max_order_notional": amounts(9 * price),
            "max_open_notional": amounts(20 * price),
            "max_position": amounts(20),
            "max_open_orders": [None, 4],
            "collar_percent": [None, 1, 3],
            "blocked": [False, False, False, True],
        }
        return self.configure(choices, account=self.random.choice(ACCOUNTS[:2]))

    def rule(self):
        modes = ["none", "cancel_taker", "cancel_maker", "cancel_both", "decrement"]
        choices, owner = self.random.choice(
            [
                ({"stp": modes}, {"account": self.random.choice(ACCOUNTS)}),
                ({"position": [-20, 0, 20]}, {"account": "x", "symbol": self.symbol()}),
                (
                    {"max_orders": [None, None, 20], "allocation": ["price_time", "pro_rata"]},
                    {"symbol": self.symbol()},
                ),
                ({"max_orders": [None, None, 30], "max_hidden_slices": [None, 12]}, {}),
                ({"max_combinations": [None, 2]}, {}),
                ({"max_combinations": [None, 1], "max_hidden_slices": [None, 4]}, {"account": "z"}),
            ]
        )
        return self.configure(choices, **owner)

    def other(self):
        return commands.cancel_sender_orders(1) if self.random.random() < 0.1 else commands.tick()
