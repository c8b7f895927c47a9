"""The call auction, whose price is found by trying every price at which anything changes."""

from math import inf

from twinbook.engine.records import MAX_PRICE, EventFlag, EventKind, Phase, Reason, Side


class Auction:
    """The part of `Instrument` that uncrosses. `kind` is the queue that joins the shown orders."""

    def participants(self, kind, side):
        shown, waiting, merged = self.queue("shown", side), self.queue(kind, side), []
        while shown and waiting:
            first = min(shown, waiting, key=lambda queue: (queue[0].rank, queue[0].number))
            merged.append(first.pop(0))
        return merged + shown + waiting

    def indicate(self, kind):
        """The auction's price, volume and excess of buying."""
        bids, asks = self.participants(kind, Side.BUY), self.participants(kind, Side.SELL)

        def outcome(price):
            demand = sum(each.qty for each in bids if -each.rank >= price)
            supply = sum(each.qty for each in asks if each.rank <= price)
            return min(demand, supply), demand - supply

        limits = [each.price for each in bids + asks if each.price is not None]
        turns = sorted({price + step for price in limits for step in (-1, 0, 1)} | {-inf, inf})
        table = {each: outcome(each) for each in turns}
        best = max((volume, -abs(excess)) for volume, excess in table.values())
        prices = [
            each for each, (volume, excess) in table.items() if (volume, -abs(excess)) == best
        ]
        lowest, highest = prices[0], prices[-1]
        ends = [each for each in (lowest, highest) if abs(each) != inf]
        if all(table[price][1] > 0 for price in prices) and highest != inf:
            price = highest
        elif all(table[price][1] < 0 for price in prices) and lowest != -inf:
            price = lowest
        elif self.reference() is not None:
            price = max(lowest, min(self.reference(), highest))
        else:
            price = sum(ends) // len(ends) if ends else None
        if not best[0] or price is None:
            return None, 0, 0
        if outcome(-inf)[0] == best[0] and not self.negative_prices:  # only market orders sell
            valid = [each for each in [1, *limits] if each <= 1 and outcome(each)[0] == best[0]]
            price = max(price, max(valid))
        price = max(-MAX_PRICE, min(price, MAX_PRICE))
        return price, *outcome(price)

    def publish_imbalance(self, kind=None):
        price, volume, excess = self.indicate(
            kind or ("at_close" if self.is_closing() else "at_open")
        )
        side = Side.BUY if excess > 0 else Side.SELL if excess < 0 else Side.NONE
        fields = {"price": price, "qty": volume, "leaves": abs(excess), "side": side}
        self.venue.publish(EventKind.IMBALANCE, self.number, **fields)
        interval = self.imbalance_ms * 10**6
        self.imbalance_due = self.venue.time - self.venue.time % interval + interval

    def prevent_self_trades(self, kind):
        stp, bids = self.venue.stp, self.participants(kind, Side.BUY)
        for ask in self.participants(kind, Side.SELL):
            for bid in sorted(bids, key=lambda each: not stp(each)):
                meet = bid.account == ask.account and bid.rank + ask.rank <= 0
                if meet and (stp(bid) or stp(ask)) and {bid, ask} <= set(self.orders):
                    maker, taker = sorted(
                        (bid, ask),
                        key=lambda each: (stp(each) > 0, not each.post_only, each.number),
                    )
                    if self.keep_apart(taker, maker):
                        self.cancel(taker, Reason.SELF_TRADE)

    def uncross(self, kind, reason):
        if self.indicate(kind)[1] and self.venue.is_upgraded:
            if self.phase != Phase.AUCTION:
                self.announce(Phase.AUCTION, None, reason)
                self.publish_imbalance(kind)
            self.prevent_self_trades(kind)
        price, volume, _ = self.indicate(kind)
        if volume:
            self.last_price, self.collar_reference, self.prices_seen = price, price, []
            self.restart_bands()
        while volume:
            pair = [self.participants(kind, side)[0] for side in (1, 2)]
            maker, taker = sorted(pair, key=lambda each: (not each.post_only, each.number))
            qty = min(maker.slice, taker.slice)
            volume -= qty
            for order in pair:
                order.qty -= qty
                order.slice -= qty
            self.trade(taker, maker, price, qty, EventFlag.AUCTION)
            self.after_fill(maker)
            self.after_fill(taker)
