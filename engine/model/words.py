"""The words that calls take and records hold, as types that a type checker can check."""

from enum import IntEnum
from typing import Any, Literal

SideWord = Literal["buy", "sell"]
TypeWord = Literal["limit", "market", "stop", "stop_limit", "trailing_stop"]
TifWord = Literal["gtc", "ioc", "fok", "aon", "day", "gtd", "at_open", "at_close"]
StpWord = Literal["cancel_taker", "cancel_maker", "cancel_both", "decrement"]
PhaseWord = Literal["continuous", "auction", "halted", "closed"]
ActionWord = Literal[
    "new", "cancel", "modify", "mass_cancel", "epoch", "list_instrument", "open_account", "set",
    "open_sender", "close_sender", "cancel_sender_orders", "tick", "set_phase", "set_schedule",
    "delist", "close_account", "cancel_all", "bust", "set_calendar", "add_asset", "fund_instrument",
    "deposit", "withdraw", "send_transfer", "receive_transfer", "confirm_transfer",
    "return_transfer",
]  # fmt: skip
EventWord = Literal[
    "accepted", "trade", "cancelled", "modified", "cancel_rejected", "modify_rejected", "rejected",
    "triggered", "refilled", "mass_cancelled", "busted", "continuous", "auction", "halted",
    "closed", "limit_state", "imbalance", "band", "delisted", "deposited", "withdrawn",
    "funds_rejected", "applied", "refused",
]  # fmt: skip
ReasonWord = Literal[
    "unknown_account", "unknown_symbol", "unknown_order", "id_in_use", "price_off_tick",
    "price_out_of_range", "qty_off_lot", "qty_not_positive", "qty_too_large", "total_overflow",
    "book_full", "wrong_symbol", "wrong_side", "invalid_field", "conflicting_terms",
    "expiry_passed", "too_many_slices", "would_take", "market_closed", "market_halted",
    "auction_only", "price_band", "in_auction", "invalid_legs", "too_many_combinations",
    "legs_apart", "qty_too_small", "notional_too_small", "account_blocked", "order_qty_limit",
    "order_notional_limit", "price_collar", "open_orders_limit", "open_notional_limit",
    "position_limit", "account_closed", "requested", "unfilled", "disconnected", "expired",
    "self_trade", "total_reached", "delisted", "operator", "schedule", "breaker", "time_elapsed",
    "implied", "taker_leg", "maker_leg", "both_legs", "funded_leg", "insufficient_funds",
    "unknown_asset", "invalid_amount", "already_done", "reference_in_use", "transfer",
    "transfer_returned",
]  # fmt: skip


def word_of(value: Any) -> Any:
    """Return the word for a member of an enum, None for its NONE, and anything else as it is."""
    if not isinstance(value, IntEnum):
        return value
    return None if value.name == "NONE" else value.name.lower()


def words_of(choices: type[IntEnum]) -> dict[int, Any]:
    """Return the word for each value of an enum."""
    return {each.value: word_of(each) for each in choices}
