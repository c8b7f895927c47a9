"""Settings as an operator names them on the command line: with a value, or from `venue.toml`."""

import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel

from twinbook.engine.errors import InputError
from twinbook.engine.model.calendars import CALENDAR_KEYS, CalendarList
from twinbook.engine.model.fund_commands import FUNDING_KEYS
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.ops.settings.market import MarketSettings

_LISTS = ("holidays", "early_closes")


def parse_assignments(pairs: Iterable[str]) -> dict[str, Any]:
    """Read `KEY=VALUE` arguments into what `commands.configure` takes. `KEY=` gives None."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"{pair!r} must be KEY=VALUE")
        if key.endswith(("+", "-")) and key[:-1] in _LISTS:
            raise InputError(
                f"to change one date, edit the list in venue.toml and run"
                f" `twinbook admin set --from-file {key[:-1]}`"
            )
        if key in settings and key in _LISTS:
            raise InputError(f"{key} is given twice; give one list, with commas between its dates")
        settings[key] = _parse_value(key, value) if value else None
    return settings


def values_in_file(
    market: MarketSettings, keys: Iterable[str], symbol: str | None, account: str | None
) -> dict[str, Any]:
    """Return some settings as the file has them. One that it leaves out is None."""
    section = _section(market, symbol, account)
    if section is None:
        raise InputError(
            "venue.toml holds no positions; give --symbol or --account, not both"
            if symbol and account
            else f"venue.toml has no {'instrument' if symbol else 'account'} {symbol or account!r}"
        )
    known = [
        *specs_of(Scope.of(bool(symbol), bool(account))),
        *CALENDAR_KEYS,
        "schedule",
        *FUNDING_KEYS,
    ]
    allowed = [key for key in known if key in type(section).model_fields]
    for key in keys:
        if key not in allowed:
            raise InputError(f"--from-file takes some of {', '.join(allowed)}; not {key!r}")
    return {key: getattr(section, key) for key in keys}


def dropped_dates(
    market: MarketSettings, settings: Mapping[str, Any], symbol: str | None
) -> dict[str, list[str]]:
    """Return, for each new list in some valid settings, the file's dates that it leaves out."""
    section, dropped = _section(market, symbol, None), {}
    for key in _LISTS:
        if settings.get(key) is not None:
            own, kept = getattr(section, key, None), CalendarList.parse(key, settings[key]).setting
            written = getattr(market, key) if own is None else own
            dropped[key] = [date for date in written or () if date not in kept]
    return {key: dates for key, dates in dropped.items() if dates}


def _section(market: MarketSettings, symbol: str | None, account: str | None) -> BaseModel | None:
    if symbol and account:
        return None
    if symbol:
        return next((each for each in market.instruments if each.symbol == symbol), None)
    if account:
        return next((each for each in market.accounts if each.name == account), None)
    return market


def _parse_value(key: str, text: str) -> Any:
    """Read a list or a table, in TOML or with commas alone. Any other value stays text."""
    if key in (*_LISTS, "schedule") and text.startswith(("[", "{")):
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{key}: {text!r:.80} is not valid TOML: {error}") from None
    if key not in _LISTS:
        return text
    entries = [] if text == "none" else [each.strip() for each in text.split(",")]
    if key == "holidays":
        return entries
    parts = [each.partition("=") for each in entries]
    if not all(equals for _, equals, _ in parts):
        raise InputError(f"{key} must be like 2026-11-27=13:00,2026-12-24=13:00, not {text!r:.80}")
    return {date.strip(): time.strip() for date, _, time in parts}
