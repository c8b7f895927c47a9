"""The listing of a spread, from the legs that a command gives.

Legs are first drafted in the rows behind the last spread's, in the order of their outrights.
"""

from twinbook.engine.compiler.intrinsics import clear, copy, load_word, text_of
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.catalog import MAX_STEP_DIGITS
from twinbook.engine.records import (
    LEGS_PER_RECORD,
    MAX_LEGS,
    MAX_RATIO,
    MAX_WEIGHT,
    UNKNOWN,
    Column,
)
from twinbook.engine.rules.spreads.legs import common_factor, legs_of
from twinbook.engine.state.amounts import POWERS_OF_TEN
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import InstrumentRow
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import first_record

INVALID = -1
STEP_LIMIT = 10**MAX_STEP_DIGITS


@compiled
def draft_legs(state: State) -> int:
    """Draft the current command's legs. Return how many there are, or INVALID."""
    batch, first, count = state.batch, state.venue.legs + 1, 0
    for position in range(first_record(state, batch.position), batch.position):
        record = state.commands[position]
        for term in range(LEGS_PER_RECORD if record.column == Column.LEGS else 0):
            word = load_word(text_of(record), 8 * term)
            if word == 0:
                continue
            if count == MAX_LEGS:
                return INVALID
            index = first + count
            while index > first and state.legs[index - 1].instrument > word & 0xFFFFFFFF:
                copy(state.legs[index], state.legs[index - 1])
                index -= 1
            clear(state.legs[index])
            state.legs[index].instrument, state.legs[index].ratio = word & 0xFFFFFFFF, word >> 32
            count += 1
    return count


@compiled
def weigh(state: State, spread: InstrumentRow, count: int) -> bool:
    """Give a blank instrument the drafted legs, and their tick and lot. False if they are invalid.

    The tick is the smallest step by which the legs move the price, so that each price of the spread
    is a sum of its legs' prices, and each such sum is on its tick.
    """
    spread.first_leg, spread.legs = state.venue.legs + 1, max(0, count)
    if count < 2 or not _are_outrights(state, spread):
        return False
    first = state.instruments[state.legs[spread.first_leg].instrument]
    spread.lot_units, spread.lot_places = first.lot_units, first.lot_places
    places = tick = ratios = weights = 0
    for index in legs_of(spread):
        places = max(places, state.instruments[state.legs[index].instrument].tick_places)
    for index in legs_of(spread):
        leg = state.legs[index]
        outright = state.instruments[leg.instrument]
        scale = int(POWERS_OF_TEN[places - outright.tick_places])
        if outright.lot_units != first.lot_units or outright.lot_places != first.lot_places:
            return False
        if outright.tick_units > (STEP_LIMIT - 1) // scale // abs(leg.ratio):
            return False
        leg.weight = outright.tick_units * scale * abs(leg.ratio)
        tick, ratios = common_factor(tick, leg.weight), common_factor(ratios, leg.ratio)
    for index in legs_of(spread):
        state.legs[index].weight //= tick
        weights += min(state.legs[index].weight, MAX_WEIGHT + 1)
    while places and tick % 10 == 0:
        tick, places = tick // 10, places - 1
    spread.tick_units, spread.tick_places = tick, places
    return ratios == 1 and weights <= MAX_WEIGHT


@compiled
def has_delisted_leg(state: State, spread: InstrumentRow) -> bool:
    """Tell whether a weighed spread can no longer be listed."""
    is_delisted = False
    for index in legs_of(spread):
        is_delisted |= state.instruments[state.legs[index].instrument].delisted != 0
    return is_delisted


@compiled
def has_funded_leg(state: State, spread: InstrumentRow) -> bool:
    """Tell whether a weighed spread has a leg whose orders must be paid for, as its own cannot."""
    is_funded = False
    for index in legs_of(spread):
        is_funded |= state.instruments[state.legs[index].instrument].quote != NIL
    return is_funded


@compiled
def find_spread(state: State, draft: InstrumentRow) -> tuple[int, int]:
    """Return the spread with a draft's legs, or UNKNOWN; and -1 if every ratio is negated, or 1."""
    first = state.legs[draft.first_leg]
    following = state.instruments[first.instrument].last_led
    while following:
        spread = state.instruments[following - 1]
        sign = 1 if state.legs[spread.first_leg].ratio == first.ratio else -1
        same = spread.legs == draft.legs and not spread.delisted
        state.batch.steps += 1  # the next `spend` names the account
        for offset in range(draft.legs if same else 0):
            ours, theirs = (
                state.legs[draft.first_leg + offset],
                state.legs[spread.first_leg + offset],
            )
            same = (
                same and ours.instrument == theirs.instrument and ours.ratio == sign * theirs.ratio
            )
        if same:
            return following - 1, sign
        following = spread.led_before
    return UNKNOWN, 1


@compiled
def link(state: State, number: int) -> None:
    """Add a weighed spread to the venue's, and put it in use."""
    spread, venue = state.instruments[number], state.venue
    spread.linked = spread.needs_cascade = True
    for index in legs_of(spread):
        leg = state.legs[index]
        other = state.legs[spread.first_leg + (index == spread.first_leg)]
        is_calendar = spread.legs == 2 and leg.ratio == -other.ratio and leg.weight == other.weight
        leg.spread, leg.partner = number, other.instrument if is_calendar else UNKNOWN
    leader = state.instruments[state.legs[spread.first_leg].instrument]
    spread.led_before, leader.last_led = leader.last_led, number + 1
    set_in_use(state, spread, True)
    venue.legs += spread.legs
    venue.max_spread_legs = max(venue.max_spread_legs, spread.legs)
    venue.combinations += spread.name == NIL


@compiled
def unlink(state: State, number: int) -> None:
    """Undo the latest `link`."""
    spread = state.instruments[number]
    set_in_use(state, spread, False)
    state.instruments[state.legs[spread.first_leg].instrument].last_led = spread.led_before
    state.venue.legs -= spread.legs
    state.venue.combinations -= spread.name == NIL


@compiled
def set_in_use(state: State, spread: InstrumentRow, in_use: bool) -> None:
    """Enter a spread among the uses of its outrights, latest listed first, or take it out.

    One that has no orders is on no other book's route, so taking it out changes no result.
    """
    if spread.in_use == in_use:
        return
    spread.in_use = in_use
    state.venue.linked_legs += spread.legs if in_use else -spread.legs
    for index in legs_of(spread):
        leg = state.legs[index]
        outright = state.instruments[leg.instrument]
        later, use = NIL, outright.last_use
        while use > index:
            later, use = use, state.legs[use].earlier_use
            state.batch.steps += 1
        if in_use:
            leg.earlier_use = use
        if later == NIL:
            outright.last_use = index if in_use else leg.earlier_use
        else:
            state.legs[later].earlier_use = index if in_use else leg.earlier_use
        outright.linked = outright.last_use != NIL
        outright.needs_cascade = True


@inline
def _are_outrights(state: State, spread: InstrumentRow) -> bool:
    previous = UNKNOWN
    for index in legs_of(spread):
        leg = state.legs[index]
        if not previous < leg.instrument < state.venue.instruments:
            return False
        if state.instruments[leg.instrument].legs or not -MAX_RATIO <= leg.ratio <= MAX_RATIO:
            return False
        if leg.ratio == 0:
            return False
        previous = leg.instrument
    return True
