"""The commands that set up a new venue from `venue.toml`, and the file's drift from the journal."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.legs import format_legs
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.structs import Rows
from twinbook.ops.settings.market import InstrumentSettings, MarketSettings

if TYPE_CHECKING:
    from twinbook.engine.matcher import Matcher


def opening_commands(market: MarketSettings) -> Rows:
    """Return the control commands that set up a new venue, numbered as `market.catalog()` is."""
    catalog = market.catalog()
    parts = [commands.configure(catalog, _values_set(market, Scope.VENUE))]
    for number, each in enumerate(market.instruments):
        parts.append(commands.list_instrument(number, each.instrument, catalog))
        parts.append(
            commands.configure(catalog, _values_set(each, Scope.INSTRUMENT), symbol=each.symbol)
        )
        if (schedule := _schedule(market, each)).days:
            parts.append(commands.set_schedule(number, schedule))
    for number, account in enumerate(market.accounts):
        parts.append(commands.open_account(number, account.name))
        settings = _values_set(account, Scope.ACCOUNT)
        parts.append(commands.configure(catalog, settings, account=account.name))
    return join_commands(parts)


def disagreements(market: MarketSettings, matcher: "Matcher") -> list[str]:
    """Say where `venue.toml` differs from the journaled state, which is what applies."""
    return [
        *_differences("the venue", _compare(market, Scope.VENUE, matcher.state.row("venue"))),
        *_of_instruments(market, matcher),
        *_of_accounts(market, matcher),
    ]


def _of_instruments(market: MarketSettings, matcher: "Matcher") -> Iterator[str]:
    catalog = matcher.catalog
    configured = {each.symbol: each for each in market.instruments}
    listed = [each.symbol for each in catalog.instruments if each.symbol != format_legs(each.legs)]
    yield from _of_names("instrument", [*configured], listed)
    for instrument, row in zip(
        catalog.instruments, matcher.state.arrays["instruments"], strict=False
    ):
        if each := configured.get(instrument.symbol):
            schedule = Schedule.of_row(row)
            pairs = {
                "tick": (str(each.tick), str(instrument.tick)),
                "lot": (str(each.lot), str(instrument.lot)),
                "legs": (_legs(each.instrument), _legs(instrument)),
                "schedule": (str(_schedule(market, each)), str(schedule)),
                **_compare(each, Scope.INSTRUMENT, row, each.instrument, instrument),
            }
            if each.reference_price is None:  # an operator may well set one every day
                del pairs["reference_price"]
            yield from _differences(f"the instrument {each.symbol}", pairs)


def _of_accounts(market: MarketSettings, matcher: "Matcher") -> Iterator[str]:
    names = matcher.catalog.accounts
    configured = {each.name: each for each in market.accounts}
    yield from _of_names("account", [*configured], names)
    for name, row in zip(names, matcher.state.arrays["accounts"], strict=False):
        if each := configured.get(name):
            yield from _differences(f"the account {name}", _compare(each, Scope.ACCOUNT, row))


def _of_names(what: str, configured: list[str], journaled: list[str]) -> Iterator[str]:
    for name in sorted(set(configured) - set(journaled)):
        yield f"the {what} {name} is in venue.toml but not in the journal"
    for name in sorted(set(journaled) - set(configured)):
        yield f"the {what} {name} is in the journal but not in venue.toml"
    if configured and journaled and configured[0] != journaled[0]:
        yield from _differences("the venue", {f"the first {what}": (configured[0], journaled[0])})


def _compare(
    section: BaseModel,
    scope: Scope,
    row: Any,
    configured: Instrument | None = None,
    journaled: Instrument | None = None,
) -> dict[str, tuple[str, str]]:
    """Format each parameter that a section can hold, both as configured and as journaled."""
    return {
        key: (
            spec.format(spec.parse(getattr(section, key), configured), configured),
            spec.format(int(row[spec.field]), journaled),
        )
        for key, spec in specs_of(scope).items()
        if key in type(section).model_fields
    }


def _differences(owner: str, pairs: dict[str, tuple[str, str]]) -> Iterator[str]:
    for key, (configured, journaled) in pairs.items():
        if configured != journaled:
            yield f"{key} of {owner} is {configured} in venue.toml but {journaled} in the journal"


def _legs(instrument: Instrument) -> str:
    return format_legs(sorted(instrument.legs)) or "none"


def _values_set(section: BaseModel, scope: Scope) -> dict[str, Any]:
    values = {key: getattr(section, key, None) for key in specs_of(scope)}
    return {key: value for key, value in values.items() if value is not None}


def _schedule(market: MarketSettings, instrument: InstrumentSettings) -> Schedule:
    return instrument.schedule or market.schedule or Schedule()
