"""The control commands that add an asset, and that give an instrument its two assets."""

from twinbook.engine.compiler.intrinsics import same_bytes, text_of
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ASSET_PLACES, MAX_ASSETS, AssetListing, Column, Funding
from twinbook.engine.rules.control.life_cycle import is_listed
from twinbook.engine.state.balances import find_asset
from twinbook.engine.state.holds import measure_terms
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import NO_TEXT, find_text


@compiled
def add_asset(state: State, listing: AssetListing) -> bool:
    """Add an asset. One that is there already must have the same places."""
    venue, existing = state.venue, find_asset(state, listing.name0, listing.name1)
    if existing != NIL:
        return state.assets[existing].places == listing.places
    if listing.name0 == 0 or not 0 <= listing.places <= ASSET_PLACES or venue.assets == MAX_ASSETS:
        return False
    venue.assets += 1
    asset = state.assets[venue.assets]
    asset.name0, asset.name1, asset.places = listing.name0, listing.name1, listing.places
    venue.catalog_changes += 1
    return True


@compiled
def fund_instrument(state: State, funding: Funding) -> bool:
    """Give an outright that has no orders its assets, for good."""
    base = find_asset(state, funding.base0, funding.base1)
    quote = find_asset(state, funding.quote0, funding.quote1)
    if not _names_instrument(state, funding) or min(base, quote) == NIL or base == quote:
        return False
    instrument = state.instruments[funding.instrument]
    if instrument.quote != NIL:
        return instrument.base == base and instrument.quote == quote
    if (
        instrument.orders | instrument.legs | instrument.negative_prices
        or _is_a_leg(state, funding.instrument)
        or not measure_terms(state, funding.instrument, base, quote)
    ):
        return False
    instrument.base, instrument.quote = base, quote
    instrument.unfunded_trades = state.venue.trades
    state.venue.catalog_changes += 1
    return True


@inline
def _names_instrument(state: State, funding: Funding) -> bool:
    """Tell whether the symbol agrees with the number, which another listing may have taken."""
    symbol = find_text(state, Column.SYMBOL)
    if symbol == NO_TEXT or not is_listed(state, funding.instrument):
        return False
    name = state.texts[state.instruments[funding.instrument].name]
    return same_bytes(name, text_of(state.commands[symbol]))


@inline
def _is_a_leg(state: State, instrument_id: int) -> bool:
    for index in range(1, state.venue.legs + 1):
        leg = state.legs[index]
        if leg.instrument == instrument_id and is_listed(state, leg.spread):
            return True
    return False
