"""A decoder of the ITCH 5.0 messages that the venue writes, and books built from them."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

_HEAD = struct.Struct(">cHH6s")
_LAYOUTS = {
    "S": ("c", "event"),
    "R": ("8s2xI14x", "stock lot"),
    "H": ("8scx4s", "stock state reason"),
    "A": ("QcI8sI", "reference side shares stock price"),
    "E": ("QIQ", "reference shares match"),
    "C": ("QIQcI", "reference shares match printable price"),
    "X": ("QI", "reference shares"),
    "D": ("Q", "reference"),
    "P": ("9xI8sIQ", "shares stock price match"),
    "Q": ("Q8sIQc", "shares stock price match cross_type"),
    "B": ("Q", "match"),
    "I": ("QQc8s8xIcx", "paired imbalance direction stock price cross_type"),
}
_BODIES = {
    kind: (struct.Struct(f">{layout}"), names.split()) for kind, (layout, names) in _LAYOUTS.items()
}


def split(blocks: bytes) -> Iterator[bytes]:
    """Yield the messages of an ITCH file or of a packet's payload."""
    end = 0
    while end < len(blocks):
        start = end + 2
        end = start + int.from_bytes(blocks[end:start])
        if end > len(blocks):
            raise ValueError("the last message is cut short")
        yield blocks[start:end]


split_itch = split  # its public name


def decode(message: bytes) -> dict[str, Any]:
    """Return a message's fields. Prices count ten-thousandths, and `time` is since midnight."""
    try:
        return _unpack(message)
    except (struct.error, UnicodeDecodeError):
        raise ValueError(f"{len(message)} bytes are not a whole ITCH 5.0 message") from None


def _unpack(message: bytes) -> dict[str, Any]:
    kind, locate, tracking, time = _HEAD.unpack_from(message)
    fields = {"type": kind.decode(), "locate": locate, "time": int.from_bytes(time)}
    if tracking:  # only the notice of a new primary has one
        fields["epoch"] = tracking
    if fields["type"] in _BODIES:
        body, names = _BODIES[fields["type"]]
        for name, value in zip(names, body.unpack(message[_HEAD.size :]), strict=True):
            fields[name] = value.decode().rstrip() if isinstance(value, bytes) else value
    return fields


class ItchOrder(NamedTuple):
    stock: str
    side: str
    price: int
    shares: int


class ItchBooks:
    """The orders of every stock, by reference. In a queue, the lower reference stands first."""

    def __init__(self) -> None:
        self.orders: dict[int, ItchOrder] = {}

    def __repr__(self) -> str:
        return f"<ItchBooks orders={len(self.orders)}>"

    def apply(self, message: bytes) -> dict[str, Any]:
        """Take in the next message and return its fields, with those of the order it concerns."""
        fields = decode(message)
        if fields["type"] == "A":
            self.orders[fields["reference"]] = ItchOrder(
                *(fields[name] for name in ItchOrder._fields)
            )
        elif "reference" in fields:
            if fields["reference"] not in self.orders:
                raise ValueError(
                    f"order {fields['reference']} was never added: books need every message,"
                    " from the first"
                )
            order = self.orders.pop(fields["reference"])
            fields = order._asdict() | {"order_price": order.price} | fields
            if shares := order.shares - fields["shares"]:
                self.orders[fields["reference"]] = order._replace(shares=shares)
        return fields
