"""From one row's values to its command, whatever the format that held them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.dates import read_time
from twinbook.cli.orders.numbers import Numbers
from twinbook.engine import commands
from twinbook.engine.catalog import Catalog, Instrument, Leg, Step, check_text
from twinbook.engine.layout import Rows
from twinbook.engine.legs import check_listing, combination, parse_legs, spell_legs
from twinbook.engine.records import FIRST_CONTROL, UNKNOWN, Action

DEFAULT_SYMBOL = "DEFAULT"
AMOUNT_COLUMNS = ("price", "qty", "total_qty", "stop_price", "display_qty")

Values = Mapping[str, str | Decimal]
"""A row by column, without its empty cells. Only JSON's own numbers are already decimals."""

_MASS_CANCEL_COLUMNS = ("symbol", "account", "side")


def is_request(records: Rows) -> Rows:
    """Mark the records that stand for a row each: neither text records nor control commands."""
    action = records["action"].copy()
    marks: Rows = (action < FIRST_CONTROL) & (action != Action.TEXT.value)
    return marks


@dataclass(frozen=True)
class Listings:
    """What a file may add to the catalog by naming it."""

    tick: Step | None = None  # of new symbols; without one, none are made
    accounts: bool = False


class Names:
    """Finds symbols and accounts in a catalog, and makes those that `Listings` allows."""

    def __init__(self, catalog: Catalog, listings: Listings, warnings: vocabulary.Warnings) -> None:
        self.catalog = catalog
        self._listings = listings
        self._warnings = warnings
        self._controls: list[Rows] = []
        self._spellings: dict[tuple[str, str], list[str]] = {}
        for instrument in catalog.instruments:
            self._alike("symbol", instrument.symbol).append(instrument.symbol)
        for account in catalog.accounts:
            self._alike("account", account).append(account)

    def find(self, column: str, text: str) -> str:
        """Return a symbol or an account as the catalog spells it; an unknown one as it is."""
        if column == "symbol" and (legs := parse_legs(text)):
            return self._find_combination([Leg(self.find(column, s), ratio) for s, ratio in legs])
        alike = self._spellings.get((column, text.casefold()), [])
        if text in alike:
            return text
        if len(alike) == 1:
            self._warnings.give(f"reading the {column} {text!r} as {alike[0]!r}")
            return alike[0]
        self._make(column, check_text(text, f"the {column}"))
        return text

    def ensure_default_symbol(self) -> None:
        """Give a row that names no symbol an instrument to go to, if one may be made."""
        if not self.catalog.instruments:
            self._make("symbol", DEFAULT_SYMBOL)

    def after_listings(self, records: Rows) -> Rows:
        """Put before `records` the control commands that make the names new since the last call."""
        controls, self._controls = self._controls, []
        return commands.join_commands([*controls, records]) if controls else records

    def _find_combination(self, legs: list[Leg]) -> str:
        """Where symbols are made, so are combinations: the engine's own would shift the numbers."""
        catalog = self.catalog
        if self._listings.tick and catalog.spread_number(legs, either_way=True) == UNKNOWN:
            with suppress(ValueError):  # the engine then rejects the order
                self._list(combination(legs, catalog))
        return spell_legs(legs)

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
            self._list(Instrument(name, tick, Step.of(1)))
        elif column == "account" and self._listings.accounts:
            self._controls.append(commands.open_account(len(catalog.accounts), name))
            catalog.add_account(name)
        else:
            return
        self._alike(column, name).append(name)

    def _alike(self, column: str, name: str) -> list[str]:
        return self._spellings.setdefault((column, name.casefold()), [])


@dataclass(frozen=True)
class RowReader:
    """Builds the commands of one file."""

    names: Names
    numbers: Numbers
    date_order: str | None

    def command(self, values: Values) -> Rows:
        """Return a row's records, or raise a ValueError that says what is wrong with it."""
        terms = {column: self._read(column, value) for column, value in _with_side(values).items()}
        action = Action[terms.pop("action", "new").upper()]
        if action == Action.MASS_CANCEL:
            terms = _mass_cancel_terms(terms)
        elif "id" not in terms:
            raise ValueError("the id is missing")
        if "symbol" not in terms:
            self.names.ensure_default_symbol()
        records = commands.order_command(self.names.catalog, action, **terms)
        return self.names.after_listings(records)

    def _read(self, column: str, value: str | Decimal) -> Any:
        if column in AMOUNT_COLUMNS:
            return value if isinstance(value, Decimal) else self.numbers.read(value, column)
        text = str(value)
        if column in vocabulary.WORD_COLUMNS:
            word = vocabulary.read_word(column, text)
            return word == "true" if column == "post_only" else word
        if column == "expires":
            return read_time(text, column, self.date_order)
        _require_decoded(column, text)
        return text if column == "id" else self.names.find(column, text)


def _with_side(values: Values) -> Values:
    """Brokers' files often say `BUY` under `Action`."""
    action = str(values.get("action", ""))
    if "side" not in values and vocabulary.word_of("side", action):
        return {**values, "action": "new", "side": action}
    return values


def _mass_cancel_terms(terms: dict[str, Any]) -> dict[str, Any]:
    """Refuse whatever its writer may have thought would narrow it, and would not."""
    for column, value in terms.items():
        if column not in _MASS_CANCEL_COLUMNS and value is not False:
            raise ValueError(f"a mass cancel goes by symbol, account and side, not by {column}")
    return terms | {"id": 0}


def _require_decoded(column: str, text: str) -> None:
    if not text.isascii() and any("\udc80" <= character <= "\udcff" for character in text):
        shown = text.encode(errors="replace").decode()
        raise ValueError(
            f"the {column} {shown!r} is not UTF-8; "
            "name the file's code page, such as --encoding cp1252, or save it as UTF-8"
        )
