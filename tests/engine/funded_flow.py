"""Seeded flow on funded instruments, in which funds are often short."""

import struct
from fractions import Fraction
from typing import NamedTuple

from tests.engine.flow import ACCOUNTS, Flow
from twinbook.engine.model import commands, fund_commands
from twinbook.engine.model.batches import data_records, join_commands
from twinbook.engine.model.catalog import AssetPair, Catalog, Instrument
from twinbook.engine.model.funds import FundsRecord
from twinbook.engine.model.parameters import OVERRIDE_ZERO
from twinbook.engine.records import (
    BY_LEGS,
    FEE_ACCOUNT,
    FIRST_RULES,
    MAX_FUNDS,
    WHOLE_RATE,
    Action,
    Column,
    Parameter,
)

PAIRS = {"A": AssetPair("X", "Q"), "B": AssetPair("Y", "Q"), "C": AssetPair("Q", "X")}
RATES = [0, 1, 7500, 50_000, 333_333, 10**7, WHOLE_RATE, -1, -10_000, -(10**7), -WHOLE_RATE]


class Sizes(NamedTuple):
    tick: str
    lot: str
    places: int
    centre: int
    scale: int


SIZES = [
    Sizes("0.25", "1", 2, 100, 1),  # nearly every fee is rounded
    Sizes("0.25", "1", 18, 100, 1),  # none is
    Sizes("0.000000001", "0.000000001", 18, 7, 1),  # a lot at one tick is the smallest amount
    Sizes("0.01", "0.001", 12, 10**6, 10**9 + 7),  # rounding needs more than 64 bits
    Sizes("1", "1", 0, 100, 10**14),  # a few orders are worth all that there can be
    Sizes("1", "1", 18, 10**16, 1),
    Sizes("0.000001", "0.000000000001", 18, 10**17, 10**17 // 2),
]


class FundedFlow(Flow):
    """Flow that also funds, deposits, withdraws, transfers, changes fees and busts."""

    def __init__(self, seed):
        super().__init__(seed)
        self.sizes = sizes = SIZES[seed % len(SIZES)]
        self.centre, self.scale = sizes.centre, sizes.scale
        symbols = list(PAIRS)[: self.random.choice([1, 3])]
        self.catalog = Catalog([Instrument.of(each, *sizes[:2]) for each in symbols], ACCOUNTS)
        self.catalog.assets = dict.fromkeys("XYQ", sizes.places)
        self.controls = [each for each in self.controls if each != self.minimum]
        self.controls += [self.deposit, self.movement, self.movement, self.fee, self.life_cycle]
        self.controls += [self.fund, self.combination]
        self.rates = {"MARKET": 0.12, "STOP": 0.06, "FOK": 0.15}
        self.moved = []

    def opening(self):
        parts = [super().opening()]
        for symbol in (each.symbol for each in self.catalog.instruments):
            parts.append(
                commands.configure(self.catalog, {"negative_prices": False}, symbol=symbol)
            )
            if self.catalog.rules_version > FIRST_RULES:
                parts += [self.fund(symbol), self.fee(), self.fee()]
        if self.catalog.rules_version > FIRST_RULES:
            parts += [self.deposit(account, asset) for account in range(4) for asset in "XYQ"]
        return join_commands(parts)

    def fund(self, symbol=None):
        symbol = symbol or self.symbol()
        number = self.catalog.instrument_number(symbol)
        return fund_commands.fund_instrument(self.catalog, number, PAIRS[symbol])

    def relist(self):
        ending = super().relist()
        return join_commands([ending, self.fund(self.catalog.instruments[-1].symbol)])

    def fee(self):
        self.catalog.require_upgrade("a fee")
        parameter = self.random.choice([Parameter.MAKER_FEE_RATE, Parameter.TAKER_FEE_RATE])
        rate = self.random.choice(RATES)
        if self.random.random() < 0.7:
            number = self.catalog.instrument_number(self.symbol())
            return commands.set_parameter(parameter, rate, instrument=number)
        own = self.random.choice([0, rate + OVERRIDE_ZERO])
        return commands.set_parameter(parameter, own, account=self.random.randrange(4))

    def funds(self, asset):
        """About what one to five orders need."""
        tick, lot, places, centre, scale = self.sizes
        amount = Fraction(lot) * scale * (Fraction(tick) * centre if asset == "Q" else 1)
        unit = 10 ** (18 - places)
        units = self.random.randint(0, int(40 * amount * 10**18)) // unit * unit
        return FundsRecord(min(units, MAX_FUNDS), asset)

    def deposit(self, account=None, asset=None):
        self.catalog.require_upgrade("a deposit")
        account = self.random.randrange(4) if account is None else account
        funds = self.funds(asset or self.random.choice("XQQ"))
        return fund_commands.move_funds(Action.DEPOSIT, account, funds, None)

    def movement(self):
        self.catalog.require_upgrade("a movement")
        choice, dice = self.random.choice, self.random.random()
        reference = f"r{self.random.randrange(20)}"
        if dice < 0.25:
            return fund_commands.end_transfer(reference, self.random.random() < 0.5)
        if dice < 0.45 and self.moved:
            return choice(self.moved).copy()
        action = choice([Action(each) for each in range(Action.DEPOSIT, Action.CONFIRM_TRANSFER)])
        funds = self.funds(choice("XXQQQZ"))
        funds = funds._replace(units=choice([funds.units] * 6 + [1, 0, -1, MAX_FUNDS, 2**127 - 1]))
        account = choice([0, 1, 2, 3, FEE_ACCOUNT])
        self.moved.append(fund_commands.move_funds(action, account, funds, reference))
        return self.moved[-1].copy()

    def combination(self):
        """Order a spread on two instruments, if both are funded."""
        legs = [number for number in self.catalog.listed() if number in self.venue.funded][:2]
        if len(legs) < 2:
            return commands.tick()
        order = commands.order_command(self.catalog, Action.NEW, 99, side="buy", price=0, qty=0)
        order["instrument"] = BY_LEGS
        terms = struct.pack("<4i", legs[0], 1, legs[1], -1)
        return join_commands([data_records(Column.LEGS, terms), order])
