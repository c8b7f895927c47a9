"""The rules in plain Python, written to be obviously right."""

from collections import namedtuple
from types import SimpleNamespace

from twinbook.engine.records import ABSENT, Action, EventKind, Reason, Side, TimeInForce

Outcome = namedtuple("Outcome", "kind account id price qty leaves reason maker_id")


class Model:
    def __init__(self):
        self.orders = {}  # by account and id, in order of time priority

    def apply(self, command):
        self.events = []
        order = self.orders.get((command.account, command.id))
        if command.action == Action.NEW:
            if order:
                self.reject(command, EventKind.REJECTED, Reason.ID_IN_USE)
            else:
                self.enter(SimpleNamespace(**vars(command)), EventKind.ACCEPTED)
        elif order is None:
            cancels = command.action == Action.CANCEL
            kind = EventKind.CANCEL_REJECTED if cancels else EventKind.MODIFY_REJECTED
            self.reject(command, kind, Reason.UNKNOWN_ORDER)
        elif command.action == Action.CANCEL:
            self.cancel(self.orders.pop((order.account, order.id)), Reason.REQUESTED)
        else:
            self.modify(order, command)
        return self.events

    def modify(self, order, command):
        price = order.price if command.price == ABSENT else command.price
        qty = order.qty if command.qty == ABSENT else command.qty
        keeps_place = price == order.price and qty <= order.qty
        order.price, order.qty = price, qty
        if keeps_place:
            self.report(EventKind.MODIFIED, order, price, qty, qty)
        else:
            self.enter(self.orders.pop((order.account, order.id)), EventKind.MODIFIED)

    def enter(self, order, kind):
        self.report(kind, order, order.price, order.qty, order.qty)
        sign = 1 if order.side == Side.BUY else -1
        makers = [
            each
            for each in self.orders.values()
            if each.instrument == order.instrument
            and each.side != order.side
            and sign * each.price <= sign * order.price
        ]
        for maker in sorted(makers, key=lambda each: sign * each.price):
            if qty := min(order.qty, maker.qty):
                order.qty -= qty
                maker.qty -= qty
                self.report(EventKind.TRADE, order, maker.price, qty, order.qty, maker=maker.id)
            if not maker.qty:
                del self.orders[maker.account, maker.id]
        if order.qty and order.tif == TimeInForce.IOC:
            self.cancel(order, Reason.UNFILLED)
        elif order.qty:
            self.orders[order.account, order.id] = order

    def cancel(self, order, reason):
        self.report(EventKind.CANCELLED, order, order.price, order.qty, 0, reason)

    def reject(self, command, kind, reason):
        self.report(kind, command, command.price, command.qty, 0, reason)

    def report(self, kind, order, price, qty, leaves, reason=0, maker=0):
        outcome = Outcome(kind, order.account, order.id, price, qty, leaves, reason, maker)
        self.events.append(outcome)
