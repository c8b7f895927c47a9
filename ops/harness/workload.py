"""Synthetic order flow, as arrays of commands.

The model is that of section 6.1 of Jake Yoon's "The World's Fastest Matching Engine Algorithm"
(arXiv:2606.01183). `docs/order-files.md` lists its figures, and which of them are chosen here.
Time is counted in arrivals of new orders.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from twinbook.engine.records import ABSENT, Action, Command, CommandFlag, Side, TimeInForce
from twinbook.engine.structs import Rows, join_rows
from twinbook.ops.harness import venue_flow

START_PRICE = 33_504  # ticks
DEPTH_EXPONENT = 2.23
MAX_DEPTH = 800  # ticks from the mid
MAX_QTY = 100
ZIPF_EXPONENT = 1.2
ACCOUNT_EXPONENT = 1.0
IOC_SHARE = 0.15
MODIFY_SHARE = 0.20  # of the orders that may rest
CANCEL_SHARE = 0.95  # likewise
MEDIAN_LIFETIME = 4.31  # 0.431 ms, at 10,000 new orders a second
MAX_LIFETIME = 2**20

_COMMANDS_PER_ORDER = 1 + (1 - IOC_SHARE) * (MODIFY_SHARE + CANCEL_SHARE)
_CHUNK_ORDERS = 2**15
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # odd, so multiplying by it keeps ids distinct

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class FlowScenario(StrEnum):
    STATIC = "static"
    NORMAL = "normal"
    SWING_25 = "swing-25"
    SWING_40 = "swing-40"
    FLASH_CRASH = "flash-crash"


class Mix(StrEnum):
    PAPER = "paper"  # orders are short-lived, and ids count up
    AGED = "aged"  # cancels and modifies reach orders of any age, and ids are sparse
    VENUE = "venue"  # as AGED, with text ids, self-trade prevention and a few other kinds of order


# The standard deviation of the mid's log-return over the whole flow.
SWINGS = dict(zip(FlowScenario, (0.0, 0.02, 0.25, 0.40, 0.60), strict=True))


@dataclass(frozen=True)
class Workload:
    """A synthetic flow of `count` commands, over the first instruments and accounts.

    The same seed always gives the same flow.
    """

    count: int
    scenario: FlowScenario = FlowScenario.NORMAL
    mix: Mix = Mix.PAPER
    symbols: int = 1
    seed: int = 0
    accounts: int = 1

    def batches(self) -> Iterator[Rows]:
        """Yield the commands a few at a time, with `request` left at 0."""
        generator = _OrderGenerator(self)
        waiting, due = Command.zeros(0), np.zeros(0)
        left = self.count
        while left > 0:
            made, times = generator.next_orders(min(_CHUNK_ORDERS, self.count))
            waiting, due = join_rows([waiting, made], Command), np.concatenate([due, times])
            is_due = due < generator.now
            ready = np.flatnonzero(is_due)
            batch = waiting.take(ready[np.argsort(due[ready], kind="stable")][:left])
            waiting, due = waiting.compress(~is_due), due[~is_due]
            left -= len(batch)
            yield venue_flow.with_text_ids(batch) if self.mix == Mix.VENUE else batch

    def commands(self) -> Rows:
        """Return all the commands in one array."""
        return join_rows(list(self.batches()), Command)


class _OrderGenerator:
    """A random source of new orders, each with its later modify and cancel."""

    def __init__(self, workload: Workload) -> None:
        self._workload = workload
        self._random = np.random.default_rng(workload.seed)
        self._popularity = _power_law(workload.symbols, ZIPF_EXPONENT)
        self._depths = _power_law(MAX_DEPTH, DEPTH_EXPONENT)
        self._orders = max(workload.count / _COMMANDS_PER_ORDER, 1)
        orders_by_symbol = np.maximum(self._orders * self._popularity, 1)
        self._step_sizes = SWINGS[workload.scenario] / np.sqrt(orders_by_symbol)
        self._log_returns = np.zeros(workload.symbols)
        self.now = 0

    def next_orders(self, count: int) -> tuple[Rows, Floats]:
        """Return `count` new orders with their modifies and cancels, and the time of each."""
        random = self._random
        arrivals = np.arange(self.now, self.now + count)
        self.now += count
        lifetimes = self._lifetimes(count)
        orders = self._new_orders(arrivals, lifetimes)
        rests = orders["tif"] == TimeInForce.GTC.value
        if self._workload.accounts > 1:
            activity = _power_law(self._workload.accounts, ACCOUNT_EXPONENT)
            orders["account"] = random.choice(len(activity), count, p=activity)
        plain = orders.copy()  # a modify or a cancel repeats none of an order's further terms
        if self._workload.mix == Mix.VENUE:
            venue_flow.vary_terms(orders, random)
        modified = rests & (random.random(count) < MODIFY_SHARE)
        cancelled = rests & (random.random(count) < CANCEL_SHARE)

        modifies = plain.compress(modified)
        modifies["action"], modifies["stop_price"] = Action.MODIFY.value, ABSENT
        modifies["price"] = np.maximum(modifies["price"] + random.integers(-1, 2, len(modifies)), 1)
        # Always more: the public benchmark's engines disagree on whether less keeps the place.
        modifies["qty"] += random.integers(1, 11, len(modifies))
        cancels = plain.compress(cancelled)
        cancels["action"], cancels["side"] = Action.CANCEL.value, Side.NONE.value
        cancels["price"] = cancels["qty"] = ABSENT

        modify_times = (arrivals + lifetimes * random.random(count))[modified]
        cancel_times = (arrivals + lifetimes)[cancelled]
        times = np.concatenate([arrivals, modify_times, cancel_times], dtype=np.float64)
        return join_rows([orders, modifies, cancels], Command), times

    def _new_orders(self, arrivals: Integers, lifetimes: Floats) -> Rows:
        random, count = self._random, len(arrivals)
        instruments = random.choice(len(self._popularity), count, p=self._popularity)
        buys = random.random(count) < 0.5
        is_ioc = random.random(count) < IOC_SHARE
        depths = 1 + random.choice(MAX_DEPTH, count, p=self._depths)
        if self._workload.mix != Mix.PAPER:
            depths += np.where(is_ioc, 0, self._extra_depth(lifetimes))
        # A quote waits on its own side of the mid, and an IOC order reaches across.
        prices = self._walk(instruments) + np.where(buys == is_ioc, depths, -depths)

        orders = Command.zeros(count)
        orders["flags"] = CommandFlag.DEFAULT_SYMBOL.value if self._workload.symbols == 1 else 0
        orders["instrument"] = instruments
        orders["id"] = arrivals + 1
        if self._workload.mix != Mix.PAPER:
            orders["id"] *= _SCATTER
            orders["id"] ^= orders["id"] >> 32
        orders["side"] = np.where(buys, Side.BUY.value, Side.SELL.value)
        orders["tif"] = np.where(is_ioc, TimeInForce.IOC.value, TimeInForce.GTC.value)
        orders["price"] = np.maximum(prices, 1)
        orders["qty"] = random.integers(1, MAX_QTY + 1, count)
        return orders

    def _walk(self, instruments: Integers) -> Integers:
        """Move each order's own mid by one step of geometric Brownian motion, and return it."""
        order = np.argsort(instruments, kind="stable")
        grouped = instruments[order]
        sizes = self._step_sizes[grouped]
        steps = sizes * self._random.standard_normal(len(order)) - sizes**2 / 2
        totals = np.cumsum(steps)
        before_group = (totals - steps)[np.searchsorted(grouped, grouped)]
        log_returns = np.empty(len(order))
        log_returns[order] = self._log_returns[grouped] + totals - before_group
        self._log_returns += np.bincount(grouped, steps, len(self._log_returns))
        mids: Floats = np.rint(START_PRICE * np.exp(log_returns))
        return mids.astype(np.int64)

    def _extra_depth(self, lifetimes: Floats) -> Integers:
        """Return how much deeper an order must rest to have a fair chance of growing so old."""
        drift = SWINGS[self._workload.scenario] * np.sqrt(lifetimes / self._orders)
        ticks: Floats = START_PRICE * -np.expm1(-2 * drift) + np.log2(lifetimes)
        return ticks.astype(np.int64)

    def _lifetimes(self, count: int) -> Floats:
        if self._workload.mix == Mix.PAPER:
            return self._random.exponential(MEDIAN_LIFETIME / math.log(2), count)
        # Every order of magnitude is as likely as any other.
        return np.power(min(self._orders, MAX_LIFETIME), self._random.random(count))


def _power_law(count: int, exponent: float) -> Floats:
    weights = np.arange(1, count + 1, dtype=np.float64) ** -exponent
    return weights / float(weights.sum())
