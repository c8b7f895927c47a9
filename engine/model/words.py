"""The words that calls take and records hold, as types that a type checker can check."""

from typing import Literal

SideWord = Literal["buy", "sell"]
TypeWord = Literal["limit", "market", "stop", "stop_limit", "trailing_stop"]
TifWord = Literal["gtc", "ioc", "fok", "aon", "day", "gtd", "at_open", "at_close"]
StpWord = Literal["cancel_taker", "cancel_maker", "cancel_both", "decrement"]
