"""Ended orders and fills, worked out from decoded events with nothing of the gateway's."""

from collections import defaultdict
from fractions import Fraction

OTHER_SIDE = {"buy": "sell", "sell": "buy"}


def summary_of(view):
    """Return what `Replayed` knows of an ended order."""
    names = ("id", "order", "symbol", "side", "status", "reason", "created", "time", "seq")
    amounts = {name: view[name] and Fraction(view[name]) for name in ("price", "qty", "filled")}
    return {name: view[name] for name in names} | amounts


class Replayed:
    """One partition's history, by account. Orders are known by account and id alone."""

    def __init__(self):
        self.orders, self.fills, self.averages = defaultdict(list), defaultdict(list), {}
        self._latest, self._values = {}, defaultdict(Fraction)

    def take(self, events):
        for event in events:
            owner = event.account, str(event.id)
            if event.event == "accepted":
                self._latest[owner] = {
                    "id": owner[1], "order": str(event.seq), "symbol": event.symbol,
                    "side": event.side, "created": str(event.time), "filled": 0,
                }  # fmt: skip
            if event.event in ("accepted", "modified", "triggered"):
                self._latest[owner]["price"] = (
                    None if event.price is None else Fraction(event.price)
                )
            elif event.event == "cancelled":
                self._end(owner, event, Fraction(event.qty), event.reason)
            elif event.event == "trade":
                self._trade(event)
            elif event.event == "busted":
                for fill in (each for fills in self.fills.values() for each in fills):
                    fill["busted"] |= fill["trade_id"] == str(event.trade_id)

    def _trade(self, trade):
        for account, id, side, leaves, is_leg, liquidity in [
            (trade.account, trade.id, trade.side, trade.leaves, trade.leg, "taker"),
            (trade.maker_account, trade.maker_id, OTHER_SIDE[trade.side], trade.maker_leaves,
             trade.maker_leg, "maker"),
        ]:  # fmt: skip
            if id is None:
                continue
            order = self._latest[account, str(id)]
            fill = {
                "trade_id": str(trade.trade_id), "seq": trade.seq, "time": str(trade.time),
                "id": str(id), "order": order["order"], "symbol": trade.symbol, "side": side,
                "price": f"{trade.price:f}", "qty": f"{trade.qty:f}", "busted": False,
                "liquidity": OneOf(liquidity, "auction"),
            }  # fmt: skip
            if (fee := trade.fee if liquidity == "taker" else trade.maker_fee) is not None:
                fill |= {"fee": f"{fee:f}", "asset": trade.asset}
            flags = {"implied": trade.implied, "leg": is_leg}
            self.fills[account].append(fill | {name: True for name in flags if flags[name]})
            if not is_leg:
                order["filled"] += Fraction(trade.qty)
                self._values[order["order"]] += Fraction(trade.qty) * Fraction(trade.price)
                self.averages[order["order"]] = self._values[order["order"]] / order["filled"]
                if not leaves:
                    self._end((account, str(id)), trade, 0, None)

    def _end(self, owner, event, left, reason):
        order = self._latest[owner]
        status = {None: "filled", "expired": "expired"}.get(reason, "cancelled")
        end = {"status": status, "reason": reason, "time": str(event.time), "seq": event.seq}
        self.orders[owner[0]].append(order | end | {"qty": order["filled"] + left})


class OneOf:
    """A value that equals any of some words. A decoded trade does not show an auction."""

    def __init__(self, *words):
        self._words = words

    def __eq__(self, other):
        return other in self._words
