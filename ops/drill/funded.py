"""The drill on funded accounts, whose client works out its balances from its own fills."""

import math
from collections import defaultdict
from fractions import Fraction

from twinbook.engine.model import fund_commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.events import decode_events
from twinbook.engine.model.funds import FEE_ACCOUNT_NAME
from twinbook.engine.records import Action, EventKind, Reason
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.ops.drill.fault_injector import FaultInjector
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, ScratchVenue

BASE, QUOTE = "COIN", "USD"
TAKER_FEE = Fraction(5, 10_000)
CENT = Fraction(1, 100)
DEPOSITS = {
    "trader": {BASE: 10**10, QUOTE: 10**13},
    "second": {BASE: 10**10, QUOTE: 10**13},
    "small": {BASE: 300, QUOTE: 100_000},  # which soon runs short
}
_SETTINGS = f"""\
base = "{BASE}"
quote = "{QUOTE}"
maker_fee_percent = "-0.01"
taker_fee_percent = "{float(100 * TAKER_FEE)}"

[[assets]]
name = "{QUOTE}"
places = 2"""

_Amounts = dict[tuple[str, str], Fraction]  # by account and asset


def prepare(venue: ScratchVenue) -> None:
    """Fund the instrument of a venue that has not started, and add the accounts."""
    venue.edit("", _SETTINGS)
    for name in list(DEPOSITS)[1:]:
        venue.add_account(name)


class FundedClient:
    """What the drill's client knows of its funds: its deposits, and the fills that it has seen."""

    def __init__(self, injector: FaultInjector) -> None:
        """Make the deposits, and start the load."""
        self._injector = injector
        self._fills: list[Rows] = []
        self._rejections = 0
        self._deposit()
        injector.note(f"{len(DEPOSITS)} accounts are given {BASE} and {QUOTE}")
        injector.start_load(list(DEPOSITS), self._take)

    def problems(self) -> list[str]:
        """Repeat the deposits, and say where the venue's balances differ from the client's."""
        self._deposit()
        with self._connect() as client:
            totals, held = self._totals(client.catalog), _held(client)
            actual = {(each.account, each.asset): each for each in client.balances()}
        self._injector.note(
            f"comparing {len(totals)} balances with those that follow from the client's fills;"
            f" {self._rejections:,} of its orders were not paid for"
        )
        problems = []
        for key in sorted(totals.keys() | actual.keys()):
            found = (actual[key].total, actual[key].held) if key in actual else (0, 0)
            if tuple(map(Fraction, found)) != (totals[key], held[key]):
                problems.append(
                    f"{key[0]} has {found[0]} {key[1]} and holds {found[1]}, but its fills and"
                    f" orders make {float(totals[key])} and {float(held[key])}"
                )
        return problems

    def _connect(self) -> Client:
        return self._injector.pair.venue.connect_as_operator(timeout_s=TIMEOUT_S)

    def _deposit(self) -> None:
        with self._connect() as client:
            deposits = [
                fund_commands.movement(
                    client.catalog, Action.DEPOSIT, account, asset, amount, f"{account}-{asset}"
                )
                for account, amounts in DEPOSITS.items()
                for asset, amount in amounts.items()
            ]
            client.process(join_commands(deposits))

    def _take(self, events: Rows) -> None:
        kinds = events["kind"]
        is_unpaid = events["reason"] == Reason.INSUFFICIENT_FUNDS.value
        self._rejections += int((is_unpaid & (kinds == EventKind.REJECTED.value)).sum())
        is_fill = (kinds == EventKind.TRADE.value) | (kinds == EventKind.TEXT.value)
        self._fills.append(events.compress(is_fill))

    def _totals(self, catalog: Catalog) -> _Amounts:
        totals: _Amounts = defaultdict(Fraction)
        for account, amounts in DEPOSITS.items():
            totals |= {(account, asset): Fraction(amount) for asset, amount in amounts.items()}
        for trade in (each for fills in self._fills for each in decode_events(fills, catalog)):
            bought = Fraction(trade.qty or 0) * (1 if trade.side == "buy" else -1)
            for account, qty, fee in (
                (str(trade.account), bought, Fraction(trade.fee or 0)),
                (str(trade.maker_account), -bought, Fraction(trade.maker_fee or 0)),
            ):
                totals[account, BASE] += qty
                totals[account, QUOTE] -= qty * Fraction(trade.price or 0) + fee
                totals[FEE_ACCOUNT_NAME, QUOTE] += fee
        return totals


def _held(client: Client) -> _Amounts:
    """Add up what the open orders need."""
    held: _Amounts = defaultdict(Fraction)
    for order in client.orders():
        price, leaves = Fraction(order.price or 0), Fraction(order.leaves)
        if order.side == "sell":
            held[order.account, BASE] += leaves
        else:
            held[order.account, QUOTE] += leaves * (
                price + math.ceil(price * TAKER_FEE / CENT) * CENT
            )
    return held
