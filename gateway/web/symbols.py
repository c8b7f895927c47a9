"""Finds a book by its symbol, where a combination may have been spelled in another way."""

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.legs import parse_legs
from twinbook.engine.records import UNKNOWN


def own_symbol(catalog: Catalog, symbol: str) -> str:
    """Return the symbol of the book that has a combination's legs, even reversed, if any has."""
    number = catalog.spread_number(parse_legs(symbol) or (), either_way=True)
    return symbol if number == UNKNOWN else catalog.instruments[number].symbol


def require_book(catalog: Catalog, symbol: str) -> int:
    """Return a book's number. Only its own symbol will do, which settles the sign of its prices."""
    if (own := own_symbol(catalog, symbol)) != symbol:
        raise InputError(f"those legs trade as {own!r}")
    return catalog.require_instrument(symbol)
