"""Example answers of the market data routes, for the OpenAPI description."""

from typing import Any

_BID, _ASK = ["99.75", "10", 2], ["100.00", "5", 1]
_CANDLE = {
    "time": "1797751200000000000",
    "open": "99.50",
    "high": "100.25",
    "low": "99.50",
    "close": "100.00",
    "volume": "12",
    "turnover": "1198.75",
    "trades": 3,
}
_HEAD: dict[str, Any] = {"symbol": "DEMO", "seq": 41}

BOOK = _HEAD | {
    "status": {"phase": "continuous"}
    | dict.fromkeys(["reason", "lower_band", "upper_band", "auction"]),
    "bids": [_BID],
    "asks": [_ASK],
}
TRADES = _HEAD | {
    "trades": [
        {
            "trade_id": "3",
            "time": "1797751242000000000",
            "price": "100.00",
            "qty": "5",
            "side": "buy",
        }
    ]
}
CANDLES = _HEAD | {"interval": "1m", "candles": [_CANDLE], "next": None}
TICKER = (
    _HEAD | _CANDLE | {"time": "1797664860000000000", "change": "0.50", "bid": _BID, "ask": _ASK}
)
