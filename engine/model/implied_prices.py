"""The implied prices of a book, worked out from the levels that other books show.

These are first-generation prices, and use no reserve. An order may do better than they say, or
worse where a reserve leaves a level with less than a leg's ratio.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from twinbook.engine.model.catalog import Catalog, Step
from twinbook.engine.records import MAX_LEG_PRICE, Side


class Shown(NamedTuple):
    """A book as the public knows it, in ticks and lots. One that is not trading shows nothing."""

    bids: Sequence[tuple[int, int]]  # price and quantity, best first
    asks: Sequence[tuple[int, int]]
    lowest: int  # the prices that it may trade at
    highest: int


NOT_TRADING = Shown((), (), 1, 0)


class _Part(NamedTuple):
    """A book's part in a route, whose ranks (an ask's price, a bid's negated) add up to zero."""

    instrument: int
    sign: int  # 1 for asks, -1 for bids
    weight: int
    lots: int


class _Route(NamedTuple):
    """The book's own weight and lots in a route, and the other books' parts."""

    weight: int
    lots: int
    parts: list[_Part]


def related(catalog: Catalog, number: int) -> set[int]:
    """Return the other books that bear on a book's implied prices. It bears on theirs in turn."""
    spreads = [number, *catalog.spreads_on(number)]
    outrights = (leg for spread in spreads for leg in catalog.leg_numbers(spread))
    return {*spreads, *outrights} - {number}


def implied_levels(
    catalog: Catalog, number: int, side: int, shown: Callable[[int], Shown], limit: int
) -> list[tuple[int, int]]:
    """Return the price and quantity of at most `limit` implied levels, best first.

    An order that several routes share counts once, for the best of them.
    """
    sign = 1 if side == Side.SELL else -1
    shown = functools.cache(shown)
    quoted = [each for each in catalog.spreads_on(number) if shown(each).bids or shown(each).asks]
    routes = list(_routes(catalog, number, sign, quoted))
    edge = max(-MAX_LEG_PRICE, shown(number).lowest if sign > 0 else -shown(number).highest)
    passed, used = Counter[tuple[int, int]](), Counter[tuple[int, int]]()

    def top(part: _Part) -> tuple[int, int]:
        book, key = shown(part.instrument), (part.instrument, part.sign)
        levels = book.asks if part.sign > 0 else book.bids
        price, qty = levels[passed[key]] if passed[key] < len(levels) else (0, 0)
        return part.sign * price, qty - used[key]

    def allows(instrument: int, price: int) -> bool:
        in_reach = bool(catalog.instruments[instrument].legs) or abs(price) <= MAX_LEG_PRICE
        return in_reach and shown(instrument).lowest <= price <= shown(instrument).highest

    def offers() -> Iterator[tuple[int, int, int]]:
        for position, (weight, _, parts) in enumerate(routes):
            tops = [(part, *top(part)) for part in parts]
            units = min(qty // part.lots for part, _, qty in tops)
            rank = -(-sum(part.weight * rank for part, rank, _ in tops) // weight)
            rank = rank if catalog.instruments[number].legs else max(rank, edge)
            prices = [(part.instrument, part.sign * rank) for part, rank, _ in tops]
            if units and all(allows(*each) for each in [(number, sign * rank), *prices]):
                yield rank, position, units

    levels = Counter[int]()
    while offer := min(offers(), default=None):
        rank, position, units = offer
        if sign * rank not in levels and len(levels) == limit:
            break
        levels[sign * rank] += units * routes[position].lots
        for part in routes[position].parts:
            key = part.instrument, part.sign
            used[key] += units * part.lots
            _, left = top(part)
            if left == 0:
                passed[key], used[key] = passed[key] + 1, 0
    return sorted(levels.items(), reverse=side != Side.SELL)


def _routes(catalog: Catalog, number: int, sign: int, spreads: list[int]) -> Iterator[_Route]:
    if catalog.instruments[number].legs:
        yield _Route(1, 1, _legs(catalog, number, sign))
    for spread in spreads:
        (own,) = (part for part in _legs(catalog, spread, 1) if part.instrument == number)
        legs = _legs(catalog, spread, -sign * own.sign)
        others = [part for part in legs if part.instrument != number]
        yield _Route(own.weight, own.lots, [_Part(spread, sign * own.sign, 1, 1), *others])


def _legs(catalog: Catalog, number: int, sign: int) -> list[_Part]:
    """Return the legs that imply one side of a spread."""
    spread, parts = catalog.instruments[number], []
    for leg, (_, ratio) in zip(catalog.leg_numbers(number), spread.legs, strict=True):
        weight = _weight(spread.tick, catalog.instruments[leg].tick, abs(ratio))
        parts.append(_Part(leg, sign if ratio > 0 else -sign, weight, abs(ratio)))
    return parts


@functools.lru_cache(maxsize=4096)
def _weight(spread_tick: Step, leg_tick: Step, lots: int) -> int:
    return spread_tick.count(leg_tick.times(lots))
