"""Carries the market that `venue.toml` describes into the journal."""

from twinbook.engine import commands
from twinbook.engine.layout import Rows
from twinbook.engine.records import Parameter
from twinbook.ops.settings import MarketSettings


def opening_commands(market: MarketSettings) -> Rows:
    """Return the control commands that set up a new venue, numbered as `market.catalog()` is."""
    parts = []
    if market.max_orders is not None:
        parts.append(commands.set_parameter(Parameter.MAX_ORDERS, market.max_orders))
    for number, each in enumerate(market.instruments):
        parts.append(commands.list_instrument(number, each.instrument))
        if each.max_orders is not None:
            limit = commands.set_parameter(Parameter.MAX_ORDERS, each.max_orders, instrument=number)
            parts.append(limit)
    for number, account in enumerate(market.accounts):
        parts.append(commands.open_account(number, account.name))
    return commands.join_commands(parts)
