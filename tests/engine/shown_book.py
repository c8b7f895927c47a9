"""The shown book, rebuilt order by order from events alone, as docs/rules.md describes."""

from twinbook.engine.records import EventFlag, EventKind

JOINS = (EventKind.ACCEPTED, EventKind.MODIFIED, EventKind.TRIGGERED, EventKind.REFILLED)
FIELDS = ["kind", "flags", "order", "instrument", "side", "price", "qty", "shown", "maker_order"]


class BookBuilder:
    """A reader of events that keeps the shown orders."""

    def __init__(self):
        self.orders = {}  # by number, in the order of joining

    def read(self, events):
        for kind, flags, order, instrument, side, price, qty, shown, maker in events[
            FIELDS
        ].tolist():
            if kind in JOINS and not flags & EventFlag.KEPT_PLACE:
                self.orders.pop(order, None)
                self.orders[order] = [instrument, side, price, shown]
            if kind == EventKind.TRADE and maker in self.orders and not flags & EventFlag.MAKER_LEG:
                self.show(maker, self.orders[maker][3] - qty)
            if (
                kind in (*JOINS, EventKind.TRADE, EventKind.CANCELLED)
                and not flags & EventFlag.TAKER_LEG
            ):
                self.show(order, shown)

    def show(self, order, qty):
        if qty:
            self.orders[order][3] = qty
        else:
            self.orders.pop(order, None)

    def book(self):
        """The orders as `shown_book` lists them."""
        rows = [(number, *fields) for number, fields in self.orders.items()]
        return sorted(rows, key=lambda row: (row[1], row[2], row[3] * (2 * row[2] - 3)))


def shown_book(matcher):
    orders = matcher.image().tables["orders"]
    orders["qty"] -= orders["hidden"]
    return orders[orders["lane"] == 0][["number", "instrument", "side", "price", "qty"]].tolist()
