"""The shown levels of a book, and an auction's indication, as Python objects."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

from twinbook.engine.model.catalog import Instrument


class PriceLevel(NamedTuple):
    price: Decimal
    qty: Decimal
    orders: int  # 0 for an implied level


class Depth(NamedTuple):
    """Both sides of a book, best price first."""

    bids: list[PriceLevel]
    asks: list[PriceLevel]


class Indication(NamedTuple):
    """How an auction would end. The imbalance is positive if buyers would be left over."""

    price: Decimal
    qty: Decimal
    imbalance: Decimal


def decode_depth(
    instrument: Instrument, bids: Iterable[Sequence[int]], asks: Iterable[Sequence[int]]
) -> Depth:
    """Turn levels into objects. Each is a price in ticks, a quantity in lots and its orders."""
    prices, sizes = instrument.tick.amounts, instrument.lot.amounts
    return Depth(
        [PriceLevel(prices[price], sizes[qty], orders) for price, qty, orders in bids],
        [PriceLevel(prices[price], sizes[qty], orders) for price, qty, orders in asks],
    )
