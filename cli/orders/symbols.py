"""The symbols and accounts that an order file names, and the listing of those that are new."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from twinbook.cli.orders import vocabulary
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Instrument, Leg, Step, check_text
from twinbook.engine.model.legs import check_listing, combination, format_legs, parse_legs
from twinbook.engine.records import UNKNOWN
from twinbook.engine.structs import Rows

DEFAULT_SYMBOL = "DEFAULT"
WHOLE_LOT = Step.of(1)


@dataclass(frozen=True)
class Listings:
    """The symbols and accounts that a file may add to the catalog by naming them."""

    tick: Step | None = None  # of new symbols; without one, none are made
    accounts: bool = False
    lot: Step = WHOLE_LOT


class NameResolver:
    """A lookup of symbols and accounts in a catalog, which adds those that `Listings` allows."""

    def __init__(
        self,
        catalog: Catalog,
        listings: Listings,
        warnings: vocabulary.Warnings,
        latest: Callable[[], Catalog] | None = None,
    ) -> None:
        self._latest = latest
        self._listings = listings
        self._warnings = warnings
        self._controls: list[Rows] = []
        self._take(catalog)

    def refresh(self) -> bool:
        """Move to the latest catalog, and tell whether that is another."""
        if self._latest is None or (catalog := self._latest()) is self.catalog:
            return False
        self._take(catalog)
        return True

    def _take(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self._by_folded_name: dict[tuple[str, str], list[str]] = {}
        # A delisted symbol is among them, so that it is never read as one in another case.
        for symbol in dict.fromkeys(instrument.symbol for instrument in catalog.instruments):
            self._case_variants("symbol", symbol).append(symbol)
        for account in catalog.accounts:
            self._case_variants("account", account).append(account)

    def find(self, column: str, text: str) -> str:
        """Return a symbol or an account in the catalog's letter case; an unknown one as it is."""
        if column == "symbol" and (legs := parse_legs(text)):
            return self._find_combination([Leg(self.find(column, s), ratio) for s, ratio in legs])
        variants = self._by_folded_name.get((column, text.casefold()), [])
        if text in variants:
            return text
        if len(variants) == 1:
            self._warnings.warn(f"reading the {column} {text!r} as {variants[0]!r}")
            return variants[0]
        self._make(column, check_text(text, f"the {column}"))
        return text

    def ensure_default_symbol(self) -> None:
        """Give a row that names no symbol an instrument to go to, if one may be made."""
        if not self.catalog.instruments:
            self._make("symbol", DEFAULT_SYMBOL)

    def after_listings(self, records: Rows) -> Rows:
        """Put before `records` the control commands that make the names new since the last call."""
        controls, self._controls = self._controls, []
        return join_commands([*controls, records]) if controls else records

    def _find_combination(self, legs: list[Leg]) -> str:
        """Where symbols are made, so are combinations: the engine's own would shift the numbers."""
        catalog = self.catalog
        if self._listings.tick and catalog.spread_number(legs, either_way=True) == UNKNOWN:
            with suppress(ValueError):  # the engine then rejects the order
                self._list(combination(legs, catalog))
        return format_legs(legs)

    def _list(self, instrument: Instrument) -> None:
        catalog = self.catalog
        check_listing(instrument, catalog)
        self._controls.append(
            commands.list_instrument(len(catalog.instruments), instrument, catalog)
        )
        catalog.add_instrument(instrument)

    def _make(self, column: str, name: str) -> None:
        catalog, tick = self.catalog, self._listings.tick
        if column == "symbol" and tick is not None:
            self._list(Instrument(name, tick, self._listings.lot))
        elif column == "account" and self._listings.accounts:
            self._controls.append(commands.open_account(len(catalog.accounts), name))
            catalog.add_account(name)
        else:
            return
        self._case_variants(column, name).append(name)

    def _case_variants(self, column: str, name: str) -> list[str]:
        return self._by_folded_name.setdefault((column, name.casefold()), [])
