"""Assets, balances and fees in exact fractions. A hold is added up afresh from the open orders."""

import math
from fractions import Fraction

from twinbook.engine.model.batches import data_of, decode_text
from twinbook.engine.model.funds import FundsRecord, name_in
from twinbook.engine.model.parameters import OVERRIDE_ZERO
from twinbook.engine.records import (
    FEE_ACCOUNT,
    UNKNOWN,
    Action,
    Column,
    EventKind,
    Reason,
    Side,
    TimeInForce,
)

REFUSED = Reason.INVALID_FIELD
MOST = 10**18


def amount_in(record):
    return Fraction(FundsRecord.unpack(record.tobytes()[-64:]).units, 10**18)


def has_no_limit(order):
    return order.side == Side.BUY and order.price is None


class Funds:
    """The part of `Venue` that keeps funds."""

    def rate(self, order, role):
        own = getattr(self.accounts[order.account], f"{role}_fee_rate")
        usual = getattr(self.instruments[order.instrument], f"{role}_fee_rate")
        return Fraction(own - OVERRIDE_ZERO if own else usual, 10**8)

    def fee(self, instrument, price, qty, rate):
        unit = Fraction(1, 10 ** self.assets[instrument.quote])
        return math.ceil(price * instrument.tick * qty * instrument.lot * rate / unit) * unit

    def lot_cost(self, order, price):
        instrument = self.instruments[order.instrument]
        rate = max(0, self.rate(order, "maker"), self.rate(order, "taker"))
        return price * instrument.tick * instrument.lot + self.fee(instrument, price, 1, rate)

    def pays_with(self, order):
        instrument = self.instruments[order.instrument]
        return instrument.quote if order.side == Side.BUY else instrument.base

    def hold(self, order):
        if order.side == Side.SELL:
            return order.qty * self.instruments[order.instrument].lot
        return order.qty * self.lot_cost(order, order.price or 0)

    def held(self, account, asset):
        return sum(
            self.hold(each) for each in self.orders(account) if self.pays_with(each) == asset
        )

    def available(self, account, asset):
        return self.totals.get((account, asset), 0) - self.held(account, asset)

    def balances(self):
        return {key: (total, self.held(*key)) for key, total in self.totals.items() if total}

    def add(self, account, asset, amount):
        self.totals[account, asset] = self.totals.get((account, asset), 0) + amount

    def check_funds(self, order, replaced):
        instrument = self.instruments[order.instrument]
        if not instrument.quote or (has_no_limit(order) and replaced):
            return
        needed = self.hold(order) - (self.hold(replaced) if replaced else 0)
        if has_no_limit(order):
            if order.tif in (TimeInForce.AT_OPEN, TimeInForce.AT_CLOSE):
                yield Reason.CONFLICTING_TERMS
            price = (order.stop_price or order.value) if order.queue_kind else instrument.best(2)
            needed = self.lot_cost(order, max(1, price or 0))
        if needed > self.available(order.account, self.pays_with(order)):
            yield Reason.INSUFFICIENT_FUNDS

    def budget_of(self, taker):
        quote = self.instruments[taker.instrument].quote
        is_limited = quote and has_no_limit(taker)
        return max(0, self.available(taker.account, quote)) if is_limited else None

    def affordable(self, taker, price):
        return math.inf if taker.budget is None else taker.budget // self.lot_cost(taker, price)

    def exchange(self, instrument, side, taker, maker, price, qty):
        """Move both assets between two accounts, or with a negative quantity move them back."""
        size = qty * instrument.lot * (1 if side == Side.BUY else -1)
        for account, bought in ((taker, size), (maker, -size)):
            self.add(account, instrument.base, bought)
            self.add(account, instrument.quote, -bought * price * instrument.tick)

    def pay(self, account, asset, fee):
        self.add(account, asset, -fee)
        self.add(FEE_ACCOUNT, asset, fee)

    def settle(self, taker, maker, price, qty):
        """Return the fees, as fields of the trade's outcome."""
        instrument = self.instruments[taker.instrument]
        if not instrument.quote:
            return {}
        if taker.budget is not None:
            taker.budget -= qty * self.lot_cost(taker, price)
        self.exchange(instrument, taker.side, taker.account, maker.account, price, qty)
        parties = {"maker_fee": (maker, "maker"), "fee": (taker, "taker")}
        fees = {
            name: self.fee(instrument, price, qty, self.rate(*party))
            for name, party in parties.items()
        }
        for name in sorted(fees, key=lambda name: fees[name] < 0):
            collected = max(0, self.totals.get((FEE_ACCOUNT, instrument.quote), 0))
            fees[name] = max(fees[name], -collected)
            self.pay(parties[name][0].account, instrument.quote, fees[name])
        return fees

    def reverse(self, command, fees):
        """Undo a settlement. Return False, with no change, if the debts would be too large."""
        instrument, before = self.instruments[command.instrument], dict(self.totals)
        parties = command.account, command.maker_account
        self.exchange(instrument, command.side, *parties, command.price, -command.qty)
        self.pay(command.account, instrument.quote, -fees["fee"])
        self.pay(command.maker_account, instrument.quote, -fees["maker_fee"])
        for asset in (instrument.base, instrument.quote):
            if sum(min(0, total) for (_, of), total in self.totals.items() if of == asset) < -MOST:
                self.totals = before
        return self.totals is not before

    def cancel_unpaid(self, account):
        for order in reversed(self.orders(account)):
            asset = self.pays_with(order)
            if asset and self.hold(order) and self.available(account, asset) < 0:
                self.cancel_all([order], Reason.INSUFFICIENT_FUNDS)

    def on_add_asset(self, command):
        name = name_in(vars(command), "name")
        return REFUSED * (self.assets.setdefault(name, command.places) != command.places)

    def on_fund_instrument(self, command):
        instrument = self.instruments[command.instrument]
        assets = name_in(vars(command), "base"), name_in(vars(command), "quote")
        if instrument.quote:
            return REFUSED * ((instrument.base, instrument.quote) != assets)
        is_leg = any(instrument in each.legs for each in self.listed())
        if instrument.orders or instrument.negative_prices or is_leg:
            return REFUSED
        instrument.base, instrument.quote = assets
        return None

    def on_deposit(self, command):
        funds = FundsRecord.unpack(data_of(command.records, Column.FUNDS))
        amount, reference = Fraction(funds.units, 10**18), reference_of(command)
        terms = command.action, command.account, funds
        is_outward = command.action in (Action.WITHDRAW, Action.SEND_TRANSFER)
        is_transfer = command.action in (Action.SEND_TRANSFER, Action.RECEIVE_TRANSFER)
        reason = next(self.check_movement(terms, amount, reference, is_outward), 0)
        if reference and (not reason or command.action == Action.RECEIVE_TRANSFER):
            is_sent = command.action == Action.SEND_TRANSFER
            status = "returned" if reason else "in transit" if is_sent else "done"
            self.movements.setdefault(reference, (terms, status))
        kind = EventKind.FUNDS_REJECTED
        if not reason:
            self.add(command.account, funds.asset, -amount if is_outward else amount)
            kind = EventKind.WITHDRAWN if is_outward else EventKind.DEPOSITED
            reason = Reason.TRANSFER * is_transfer
        self.publish(
            kind, UNKNOWN, command.account, reason=reason, funds=amount, reference=reference
        )

    on_withdraw = on_send_transfer = on_receive_transfer = on_deposit

    def check_movement(self, terms, amount, reference, is_outward):
        _, account, (_, asset, _) = terms
        if reference in self.movements:
            earlier, status = self.movements[reference]
            if earlier != terms:
                yield Reason.REFERENCE_IN_USE
            yield Reason.TRANSFER_RETURNED if status == "returned" else Reason.ALREADY_DONE
        if asset not in self.assets:
            yield Reason.UNKNOWN_ASSET
        if amount <= 0 or (amount * 10 ** self.assets[asset]).denominator > 1:
            yield Reason.INVALID_AMOUNT
        if is_outward:
            yield Reason.INSUFFICIENT_FUNDS * (amount > self.available(account, asset))
        if account != FEE_ACCOUNT and self.accounts[account].closed:
            yield Reason.ACCOUNT_CLOSED
        supply = sum(total for (_, of), total in self.totals.items() if of == asset)
        for (_, _, funds), status in self.movements.values():
            supply += Fraction(funds.units, 10**18) * (
                (funds.asset, status) == (asset, "in transit")
            )
        if supply + amount > MOST:
            yield Reason.TOTAL_OVERFLOW

    def on_confirm_transfer(self, command):
        reference = reference_of(command)
        ended = "returned" if command.action == Action.RETURN_TRANSFER else "done"
        terms, status = self.movements.get(reference, ([None], None))
        if terms[0] != Action.SEND_TRANSFER or status not in ("in transit", ended):
            return REFUSED
        self.movements[reference] = terms, ended
        if status != ended == "returned":
            _, account, (units, asset, _) = terms
            self.add(account, asset, amount := Fraction(units, 10**18))
            fields = {"reason": Reason.TRANSFER_RETURNED, "funds": amount, "reference": reference}
            self.publish(EventKind.DEPOSITED, UNKNOWN, account, **fields)
        return None

    on_return_transfer = on_confirm_transfer


def reference_of(command):
    texts = command.records[:-1]
    return next(map(decode_text, texts[texts["column"] == Column.REFERENCE]), 0)


def text_field(record):
    """Return the field of an outcome that a text record gives, and its value."""
    column = Column(record["column"])
    is_amount = column in (Column.FEE, Column.MAKER_FEE, Column.FUNDS)
    return column.name.lower(), amount_in(record) if is_amount else decode_text(record)
