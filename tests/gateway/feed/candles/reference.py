"""Candles worked out from decoded events, by the manual and with none of the feed's code."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from fractions import Fraction

MINUTES = {"1m": 1, "5m": 5, "15m": 15, "30m": 30, "1h": 60, "4h": 240, "1d": 1440, "1w": 10_080}
PRICES = ("open", "high", "low", "close")
SECOND = 10**9


def standing_trades(events):
    """Return each listed symbol's trades that have not been busted."""
    trades = defaultdict(dict)
    for each in events:
        if each.event == "trade":
            trades[each.symbol][each.trade_id] = each
        elif each.event == "busted":
            trades[each.symbol].pop(each.trade_id, None)
        elif each.event == "delisted":
            trades.pop(each.symbol, None)
    return defaultdict(list, {symbol: [*own.values()] for symbol, own in trades.items()})


def start_of(time, interval):
    moment = datetime.fromtimestamp(time // SECOND, UTC)
    monday = moment.replace(hour=0, minute=0, second=0) - timedelta(days=moment.weekday())
    length = timedelta(minutes=MINUTES[interval])
    return int((monday + (moment - monday) // length * length).timestamp()) * SECOND


def totals(trades):
    prices = [Fraction(each.price) for each in trades if not (each.leg and each.maker_leg)]
    four = (prices[0], max(prices), min(prices), prices[-1]) if prices else [None] * 4
    return dict(zip(PRICES, four, strict=True)) | {
        "volume": sum(Fraction(each.qty) for each in trades),
        "turnover": sum(Fraction(each.price) * Fraction(each.qty) for each in trades),
        "trades": len(trades),
    }


def candles(trades, interval):
    groups = defaultdict(list)
    for each in trades:
        groups[start_of(each.time, interval)].append(each)
    return {start: totals(group) for start, group in groups.items()}


def ticker(trades, now):
    start = start_of(now, "1m") - 1439 * 60 * SECOND
    return start, totals([each for each in trades if each.time >= start])


def parsed(view):
    """Return a candle or a ticker of the API as its start and its totals."""
    amounts = {
        name: view[name] and Fraction(view[name]) for name in (*PRICES, "volume", "turnover")
    }
    return int(view["time"]), amounts | {"trades": view["trades"]}
