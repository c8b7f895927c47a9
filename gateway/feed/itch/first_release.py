"""The two ways in which the stored ITCH messages of release 0.1.0 differ from today's.

Its Stock Directory had other issue terms, and it carried prices up to what four bytes hold.
"""

import numpy as np

from twinbook.engine.structs import Rows
from twinbook.gateway.feed.itch.encoder import ISSUE_TERMS, MAX_PRICE, Type

_LENGTH_BYTES = 2
_FIRST_MAX_PRICE = 2**32 - 1
_ISSUE_TERMS_AT = 25
_PRICE_AT = {Type.ADD: 32, Type.EXECUTED_AT: 32, Type.TRADE: 32, Type.CROSS: 27, Type.IMBALANCE: 36}


def with_right_directory(blocks: Rows, ends: Rows) -> Rows:
    """Return a copy of some messages in which each Stock Directory is as it would be today."""
    blocks, terms = blocks.copy(), np.frombuffer(ISSUE_TERMS.to_bytes(8), np.uint8)
    blocks[_field(blocks, ends, Type.DIRECTORY, _ISSUE_TERMS_AT, len(terms))] = terms
    return blocks


def has_excessive_price(blocks: Rows, ends: Rows, orders: Rows, stocks: Rows) -> bool:
    """Tell whether a message or a published order has a price that today's stream leaves out."""
    sent = [blocks[_field(blocks, ends, *each, 4)].view(">u4") for each in _PRICE_AT.items()]
    resting = orders["price"].astype(float) * stocks["price_unit"][orders["instrument"]]
    prices = np.concatenate([*(each.ravel() for each in sent), resting, stocks["price_unit"]])
    return bool(np.any((prices > MAX_PRICE) & (prices <= _FIRST_MAX_PRICE)))


def _field(blocks: Rows, ends: Rows, kind: Type, offset: int, size: int) -> Rows:
    """Return the indexes of a field's bytes, with a row for each message of a type."""
    starts = np.append(0, ends)[:-1] + _LENGTH_BYTES
    indexes: Rows = starts[blocks[starts] == kind.value, np.newaxis] + offset + np.arange(size)
    return indexes
