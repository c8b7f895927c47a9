"""An order and a request, as the gateway keeps them. The store has their fields in this order."""

from msgspec import Struct

from twinbook.gateway.fix.store import Row
from twinbook.gateway.fix.store_format import NO_SESSION

DISCONNECT = "disconnect"  # the type of a request that cancels an order whose session has gone


class Status:
    """OrdStatus (39)."""

    NEW = "0"
    PARTLY_FILLED = "1"
    FILLED = "2"
    DONE_FOR_DAY = "3"
    CANCELLED = "4"
    REJECTED = "8"
    PENDING_NEW = "A"
    EXPIRED = "C"


class Order(Struct, array_like=True, gc=False):
    """An order as FIX reports it: its identity, terms, status and totals."""

    key: int  # of the request that entered it; for another channel's, minus that of its number
    account: int
    instrument: int
    id: str  # at the venue, made from its first ClOrdID
    cl_ord_id: str  # the latest of its chain
    terms: str  # the fields that every report repeats
    leaves: int
    number: int = 0  # the venue's, once it is accepted
    status: str = Status.PENDING_NEW
    cum_qty: int = 0
    notional: int = 0  # ticks times lots, over its fills
    price_sign: int = 1  # -1 if the book has every leg reversed from the client's
    last_day: int = 0  # on which it ended
    busted_qty: int = 0  # no longer in `cum_qty`
    first_trade: int = 0  # the totals lack earlier ones, from before the order was taken up
    session: int = NO_SESSION
    echo: str = ""
    logged_at: int = 0  # see `OrderLog`
    is_abandoned: bool = False  # a DISCONNECT for it is unanswered

    @classmethod
    def of(cls, row: Row) -> "Order":
        """Undo `row`."""
        order = cls(*row)
        order.notional = int(order.notional)
        return order

    def row(self) -> Row:
        """Return the order as the store keeps one that has ended. A notional may exceed 64 bits."""
        return (
            self.key, self.account, self.instrument, self.id, self.cl_ord_id, self.terms,
            self.leaves, self.number, self.status, self.cum_qty, str(self.notional),
            self.price_sign, self.last_day, self.busted_qty, self.first_trade, self.session,
            self.echo,
        )  # fmt: skip


class Request(Struct, array_like=True, gc=False):
    """A message that has become a command."""

    type: str
    session: int
    key: int  # of its order; of a mass cancel, that of its first part
    cl_ord_id: str
    orig_cl_ord_id: str = ""
    terms: str = ""  # the fields that it sets, or that its answer repeats
    account: int = 0
    instrument: int = 0  # these two of a new order, which until it is answered is stored only here
    qty: int = 0
    echo: str = ""
    order_id: str = ""  # of a new order, unless it is the ClOrdID
