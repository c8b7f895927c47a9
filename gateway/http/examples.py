"""The examples in the OpenAPI description. They follow one order from its entry to its end."""

from typing import Any

Json = dict[str, Any]

_ENTERED, _FILLED = "1797751200000000000", "1797751203500000000"
_TERMS = {"id": "a", "symbol": "DEMO", "side": "buy", "price": "99.50"}
_NO_TRADE = {"maker_id": None, "maker_leaves": None, "trade_id": None}
_ORDER = _TERMS | {
    "order": "12",
    "type": "limit",
    "tif": "gtc",
    "stop_price": None,
    "expires": None,
}
_PAGE = {"seq": 15, "next": None, "since": None, "complete": True}
_FILL = _TERMS | {"order": "12", "qty": "10", "trade_id": "1", "seq": 15, "time": _FILLED,
                  "liquidity": "maker", "busted": False}  # fmt: skip
_ENDED = _ORDER | {"qty": "10", "filled": "10", "average_price": "99.50", "status": "filled",
                   "reason": None, "created": _ENTERED, "time": _FILLED, "seq": 15}  # fmt: skip


def _outcome(seq: int, event: str, **changes: str) -> Json:
    head = {"seq": seq, "time": _ENTERED, "event": event, "account": "trader"}
    rest = _TERMS | {"qty": "10", "leaves": "10"} | _NO_TRADE | {"reason": None} | changes
    return {"seq": seq, "events": [head | rest]}


BODIES: dict[str, Json] = {
    "Instruction": _TERMS | {"qty": "10"},
    "Changes": {"price": "99.75"},
}
PARAMETERS = {"id": "a", "symbol": "DEMO", "file": "console.css", "Idempotency-Key": "order-1"}
FAILURE = {"error": "bad_request", "message": "side: must be 'buy' or 'sell'"}

ENTERED = _outcome(12, "accepted")
MODIFIED = _outcome(13, "modified", price="99.75")
CANCELLED = _outcome(14, "cancelled", leaves="0", reason="requested")
LIVE_ORDER = _ORDER | {"leaves": "10", "filled": "0", "shown": "10"}
LIVE_ORDERS = {"seq": 12, "orders": [LIVE_ORDER], "next": None}
ENDED_ORDER = _ENDED | {"fills": [_FILL], "complete": True}
ENDED_ORDERS = _PAGE | {"orders": [_ENDED]}
FILLS = _PAGE | {"fills": [_FILL]}
POSITIONS = {"seq": 15, "positions": [{"symbol": "DEMO", "position": "10"}], "complete": True}
_BALANCE = {"account": "trader", "asset": "USD", "total": "1000", "held": "995", "available": "5"}
BALANCES = {"balances": [_BALANCE]}
INSTRUMENTS = {"instruments": [{"symbol": "DEMO", "tick": "0.01", "lot": "1"}]}
HEALTH = {"status": "ok", "seq": 15, "epoch": 1}
