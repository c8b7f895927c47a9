"""What the sink's tables hold, and what they should, worked out from decoded events alone."""

from collections import Counter
from decimal import Context, localcontext

import psycopg
from psycopg.rows import dict_row

EXACT = Context(prec=200)


def query(url, statement, *parameters):
    with psycopg.connect(url, row_factory=dict_row) as connection:
        cursor = connection.execute(statement, parameters or None)
        return cursor.fetchall() if cursor.description else None


def values(url, statement):
    return [tuple(row.values()) for row in query(url, statement)]


class Expected:
    """One partition's orders and trades. An event finds its order by account and id."""

    def __init__(self, events):
        self.orders, self.trades, self._latest = {}, {}, {}
        with localcontext(EXACT):
            for event in events:
                self._take(event)

    def check(self, url, partition, engine):
        """Compare the tables with the events, and with the state of an engine that made them."""
        own = "WHERE partition = %s"
        orders = query(url, f"SELECT * FROM orders {own} ORDER BY order_number", partition)
        trades = query(url, f"SELECT * FROM trades {own} ORDER BY trade_id", partition)
        for rows, expected in ((orders, self.orders), (trades, self.trades)):
            assert len(rows) == len(expected)
            for row, wanted in zip(rows, expected.values(), strict=True):
                assert {name: row[name] for name in wanted} == wanted

        live = {row["order_number"]: row for row in orders if row["status"] == "open"}
        assert live.keys() == {order.seq for order in engine.orders()}
        for order in engine.orders():
            row, terms = live[order.seq], ["price", "qty", "leaves", "filled", "tif"]
            terms += {"stop": ["stop_price"], "trailing_stop": ["trail"]}.get(order.type, [])
            assert [row[name] for name in terms] == [getattr(order, name) for name in terms]
            assert row["expires_ns"] == order.expires

        sums = f"SELECT account, asset, sum(amount) FROM balance_changes {own} GROUP BY 1, 2"
        totals = {(a, b): c for a, b, c in map(dict.values, query(url, sums, partition)) if c}
        assert totals == {(each.account, each.asset): each.total for each in engine.balances()}

    def counts(self):
        marks = ("busted", "implied", "taker_leg", "taker_fee")
        return Counter(mark for trade in self.trades.values() for mark in marks if trade[mark])

    def _take(self, event):
        owner, now = (event.account, event.id), {"seq": event.seq, "time_ns": event.time}
        if event.event == "accepted":
            self.orders[event.seq] = self._latest[owner] = {
                "order_number": event.seq, "id": str(event.id), "account": event.account,
                "symbol": event.symbol, "side": event.side, "status": "open", "reason": None,
                "filled": 0, "filled_value": 0, "cancelled": 0, "created_ns": event.time,
            }  # fmt: skip
        if event.event in ("accepted", "modified", "triggered"):
            self._latest[owner] |= now | {"price": event.price, "leaves": event.leaves}
        elif event.event == "cancelled":
            status = "expired" if event.reason == "expired" else "cancelled"
            end = {"status": status, "reason": event.reason, "leaves": 0, "cancelled": event.qty}
            self._latest[owner] |= now | end
        elif event.event == "trade":
            self._trade(event, now)
        elif event.event == "busted" and event.trade_id in self.trades:
            bust = {"busted": True, "bust_seq": event.seq, "bust_time_ns": event.time}
            self.trades[event.trade_id] |= bust

    def _trade(self, event, now):
        names = ("trade_id", "symbol", "side", "price", "qty", "implied")
        trade = now | {name: getattr(event, name) for name in names}
        self.trades[event.trade_id] = trade | {"busted": False, "fee_asset": event.asset}
        for role, prefix in (("taker", ""), ("maker", "maker_")):
            account, id, leaves, leg, fee = (
                getattr(event, prefix + name) for name in ("account", "id", "leaves", "leg", "fee")
            )
            order = {} if id is None else self._latest[account, id]
            self.trades[event.trade_id] |= {
                f"{role}_account": account, f"{role}_id": order.get("id"), f"{role}_fee": fee,
                f"{role}_order": order.get("order_number"), f"{role}_leg": leg,
            }  # fmt: skip
            if order and not leg:
                order |= now | {"leaves": leaves, "status": "open" if leaves else "filled"}
                order["filled"] += event.qty
                order["filled_value"] += event.qty * event.price
