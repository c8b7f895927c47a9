"""The commands that set up a new venue from `venue.toml`."""

from typing import Any

from pydantic import BaseModel

from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.calendars import CALENDAR_KEYS
from twinbook.engine.model.fund_commands import FUNDING_KEYS, add_asset
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.records import FIRST_RULES, RULES_VERSION
from twinbook.engine.structs import Rows
from twinbook.ops.settings.market import MarketSettings

_SESSION_KEYS = (*CALENDAR_KEYS, "schedule")


def opening_commands(market: MarketSettings, rules_version: int = RULES_VERSION) -> Rows:
    """Return the control commands that set up a new venue, numbered as `market.catalog()` is.

    Version 1 of the rules has no schedule for the venue, so there each instrument gets a copy.
    """
    catalog = market.catalog()
    catalog.rules_version = rules_version
    own = _values_set(market, *specs_of(Scope.VENUE), "time_zone")
    sessions = _values_set(market, "holidays", "early_closes", "schedule")
    copied = {}
    if rules_version == FIRST_RULES and market.schedule:
        copied["schedule"] = sessions.pop("schedule")
    parts = [commands.configure(catalog, own)]
    parts += [add_asset(catalog, each.name, each.places) for each in market.assets]
    for number, each in enumerate(market.instruments):
        keys = (*specs_of(Scope.INSTRUMENT), *_SESSION_KEYS, *FUNDING_KEYS)
        settings = copied | _values_set(each, *keys)
        parts.append(commands.list_instrument(number, each.instrument, catalog))
        parts.append(commands.configure(catalog, settings, symbol=each.symbol))
    # These come after the listings, so that they never close an instrument that has its own.
    parts.append(commands.configure(catalog, sessions))
    for number, account in enumerate(market.accounts):
        parts.append(commands.open_account(number, account.name))
        settings = _values_set(account, *specs_of(Scope.ACCOUNT))
        parts.append(commands.configure(catalog, settings, account=account.name))
    return join_commands(parts)


def _values_set(section: BaseModel, *keys: str) -> dict[str, Any]:
    values = {key: getattr(section, key, None) for key in keys}
    return {key: value for key, value in values.items() if value is not None}
