"""A venue's instruments and accounts, and exact conversion between decimals and ticks or lots."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

from twinbook.engine.errors import InputError
from twinbook.engine.model.reprs import names_repr
from twinbook.engine.records import (
    ABSENT,
    FIRST_RULES,
    OFF_GRID,
    RULES_VERSION,
    TEXT_BYTES,
    UNKNOWN,
)

Number = Decimal | int | str

MAX_STEP_DIGITS = 18
MAX_PLAIN_DIGITS = 64
OUT_OF_RANGE = 2**62  # more ticks or lots than any order may have
MAX_KEPT_RESULTS = 4096  # of each conversion, for each different step

_NO_AMOUNTS = (ABSENT, OFF_GRID)
_INEXACT = (float, bool)
_DECIMAL_OR_TEXT = (str, Decimal)


def to_decimal(value: Number, what: str) -> Decimal:
    """Return a finite, exact decimal, or raise an error that names `what`."""
    if isinstance(value, _INEXACT):
        raise TypeError(f"{what} must be a str, int or Decimal, which are exact; not {value!r}")
    try:
        number = Decimal(value if isinstance(value, _DECIMAL_OR_TEXT) else value.__index__())
    except (InvalidOperation, AttributeError):
        raise ValueError(f"{what} {value!r} is not a number") from None
    if not number.is_finite():
        raise ValueError(f"{what} {value!r} is not a finite number")
    return number


def decimal_or_none(text: str) -> Decimal | None:
    """Return the amount in a text record, which a client may have filled with anything."""
    try:
        return to_decimal(text, "it")
    except ValueError:
        return None


def format_value(value: int | str | Decimal) -> str:
    """Format a value in full; only a rejected amount can be so absurd as to need an exponent."""
    if isinstance(value, Decimal) and abs(value.adjusted()) <= MAX_PLAIN_DIGITS:
        return f"{value:f}"
    return str(value)


def check_text(text: str, what: str) -> str:
    """Return `text` if a text record can carry it."""
    if not text or not text.isprintable() or len(text.encode()) > TEXT_BYTES:
        raise ValueError(f"{what} must be printable text of 1 to {TEXT_BYTES} bytes, not {text!r}")
    return text


@dataclass(frozen=True)
class Step:
    """A tick or a lot: `units` / 10 ** `places`, with no more places than it needs."""

    units: int
    places: int

    @classmethod
    def of(cls, value: Number, what: str = "a step") -> "Step":
        """Make one from a positive decimal."""
        number = to_decimal(value, what)
        if number > 0 and abs(number.adjusted()) <= MAX_STEP_DIGITS:
            numerator, denominator = number.as_integer_ratio()
            for places in range(MAX_STEP_DIGITS + 1):
                units, rest = divmod(numerator * 10**places, denominator)
                if rest == 0 and units < 10**MAX_STEP_DIGITS:
                    return cls(units, places)
        raise ValueError(
            f"{what} must be positive, of {MAX_STEP_DIGITS} digits at most, not {value}"
        )

    def count(self, value: Decimal) -> int:
        """Return how many steps make `value`: OFF_GRID, or at most OUT_OF_RANGE either way."""
        if not value:
            return 0
        # An absurd exponent would make the ratio below enormous.
        if (exponent := value.adjusted()) > 3 * MAX_STEP_DIGITS:
            return OUT_OF_RANGE if value > 0 else -OUT_OF_RANGE
        if exponent < -MAX_STEP_DIGITS:
            return OFF_GRID
        numerator, denominator = value.as_integer_ratio()
        steps, rest = divmod(numerator * 10**self.places, denominator * self.units)
        if rest:
            return OFF_GRID
        if -OUT_OF_RANGE < steps < OUT_OF_RANGE:
            return int(steps)
        return OUT_OF_RANGE if steps > 0 else -OUT_OF_RANGE

    def times(self, count: int) -> Decimal:
        """Return the value of `count` steps, whatever the decimal context's precision."""
        return _decimal(count * self.units, self.places)

    @functools.cached_property
    def amounts(self) -> Mapping[int, Any]:
        """The result of `amount` for each count, kept for the counts that are in use."""
        return _amounts(self)

    @functools.cached_property
    def counts(self) -> Mapping[int | str, int]:
        """The result of `count` for each whole number or text, kept likewise."""
        return _counts(self)

    @property
    def format(self) -> Callable[[int], str]:
        """A cached function from a count of steps to its decimal text, with this step's places."""
        return _formatter(self.units, self.places)

    def __str__(self) -> str:
        return self.format(1)

    def __reduce__(self) -> tuple[type["Step"], tuple[int, int]]:
        return Step, (self.units, self.places)  # without the kept results


@functools.lru_cache(maxsize=4096)
def _decimal(units: int, places: int) -> Decimal:
    return Decimal(f"{units}E-{places}")


class _Results(dict[Any, Any]):
    """The recent results of a function. A look-up costs a third of what `lru_cache` does."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __missing__(self, argument: Any) -> Any:
        if len(self) >= MAX_KEPT_RESULTS:
            self.clear()
        result = self[argument] = self._function(argument)
        return result


@functools.cache
def _amounts(step: Step) -> _Results:
    return _Results(lambda count: None if count in _NO_AMOUNTS else step.times(count))


@functools.cache
def _counts(step: Step) -> _Results:
    return _Results(lambda value: step.count(to_decimal(value, "it")))


@functools.lru_cache(maxsize=64)
def _formatter(units: int, places: int) -> Callable[[int], str]:
    @functools.lru_cache(maxsize=4096)
    def format_count(count: int) -> str:
        digits = str(abs(count) * units).zfill(places + 1)
        unsigned = f"{digits[:-places]}.{digits[-places:]}" if places else digits
        return f"-{unsigned}" if count < 0 else unsigned

    return format_count


def amount(step: Step | None, count: int) -> Decimal | None:
    """Return a price or a quantity, unless it is not given or has no unit."""
    return None if step is None else step.amounts[int(count)]


class Leg(NamedTuple):
    """Buying one of a spread buys `ratio` of this instrument, or sells if it is negative."""

    symbol: str
    ratio: int


@dataclass(frozen=True)
class Instrument:
    """A tradable instrument: an outright, or a spread if it has legs."""

    symbol: str
    tick: Step
    lot: Step
    legs: tuple[Leg, ...] = ()

    @classmethod
    def of(
        cls, symbol: str, tick: Number, lot: Number = 1, legs: Iterable[tuple[str, int]] = ()
    ) -> "Instrument":
        """Make one from what a user wrote."""
        steps = Step.of(tick, "a tick"), Step.of(lot, "a lot")
        return cls(check_text(symbol, "a symbol"), *steps, tuple(map(Leg._make, legs)))


class AssetPair(NamedTuple):
    """The assets of a funded instrument: its lots are of `base`, and its prices are in `quote`."""

    base: str
    quote: str


class Catalog:
    """Instruments and accounts by number. Numbers, names, ticks and lots never change.

    A delisted instrument keeps its number, so that old events can be read, and gives up its symbol.
    In a client's catalog, the name of an account is blank until the client has a key for it.
    """

    def __init__(
        self, instruments: Iterable[Instrument] = (), accounts: Iterable[str] = ()
    ) -> None:
        self.instruments: list[Instrument] = []
        self.accounts: list[str] = []
        self.delisted: set[int] = set()
        self.assets: dict[str, int] = {}  # the decimal places of each, in the order of their rows
        self.funded: dict[int, AssetPair] = {}  # by instrument, which keeps them for good
        self.rules_version = RULES_VERSION
        self.default_instrument = UNKNOWN  # the first, or the latest to have the first's symbol
        self._leg_numbers: dict[int, tuple[int, ...]] = {}
        self._instrument_numbers: dict[str, int] = {}
        self._account_numbers: dict[str, int] = {}
        self._spread_numbers: dict[frozenset[Leg], int] = {}
        self._spreads_on: dict[int, list[int]] = {}
        for instrument in instruments:
            self.add_instrument(instrument)
        for account in accounts:
            self.add_account(account)

    def __repr__(self) -> str:
        symbols, accounts = list(self._instrument_numbers), list(self._account_numbers)
        return f"<Catalog symbols={names_repr(symbols)} accounts={names_repr(accounts)}>"

    def add_instrument(self, instrument: Instrument) -> None:
        """Give an instrument the next number."""
        number = self._instrument_numbers[instrument.symbol] = len(self.instruments)
        self.instruments.append(instrument)
        if instrument.symbol == self.instruments[0].symbol:
            self.default_instrument = number
        if instrument.legs:
            self._spread_numbers[frozenset(instrument.legs)] = number
            outrights = (self.instrument_number(leg.symbol) for leg in instrument.legs)
            self._leg_numbers[number] = tuple(outrights)
        for outright in self.leg_numbers(number):
            self._spreads_on.setdefault(outright, []).append(number)

    def delist(self, number: int) -> None:
        """Take an instrument's symbol and legs away from it, unless a later one has them."""
        if number in self.delisted:
            return
        self.delisted.add(number)
        instrument = self.instruments[number]
        if self.instrument_number(instrument.symbol) == number:
            del self._instrument_numbers[instrument.symbol]
        if self._spread_numbers.get(frozenset(instrument.legs)) == number:
            del self._spread_numbers[frozenset(instrument.legs)]
        for outright in self.leg_numbers(number):
            self._spreads_on[outright].remove(number)

    def add_account(self, name: str) -> None:
        """Give an account the next number."""
        if name:
            self._account_numbers[name] = len(self.accounts)
        self.accounts.append(name)

    def name_account(self, number: int, name: str) -> None:
        """Fill in a blank name, or add an account beyond the last, with blanks in between."""
        self.accounts += [""] * (number + 1 - len(self.accounts))
        self.accounts[number] = name
        self._account_numbers[name] = number

    def named_accounts(self) -> Mapping[str, int]:
        """Return the number of each account that has a name, in the order that they were named."""
        return self._account_numbers

    def instrument_number(self, symbol: str) -> int:
        """Return an instrument's number, or UNKNOWN."""
        return self._instrument_numbers.get(symbol, UNKNOWN)

    def spread_number(self, legs: Sequence[Leg], either_way: bool = False) -> int:
        """Return the spread with these legs in any order (or with all negated), or UNKNOWN."""
        key = frozenset(legs)
        if either_way and key not in self._spread_numbers:
            key = frozenset(Leg(leg.symbol, -leg.ratio) for leg in legs)
        return self._spread_numbers.get(key, UNKNOWN) if len(key) == len(legs) else UNKNOWN

    def spreads_on(self, number: int) -> list[int]:
        """Return the spreads that have an instrument as a leg."""
        return self._spreads_on.get(number, [])

    def leg_numbers(self, number: int) -> tuple[int, ...]:
        """Return the outright of each of a spread's `legs`, even once they are delisted."""
        return self._leg_numbers.get(number, ())

    def listed(self) -> dict[int, Instrument]:
        """Return the instruments that are not delisted, by number."""
        return {n: each for n, each in enumerate(self.instruments) if n not in self.delisted}

    def listings_of(self, symbol: str) -> list[int]:
        """Return each number that a symbol has had, oldest first."""
        earlier = (n for n in sorted(self.delisted) if self.instruments[n].symbol == symbol)
        return [n for n in (*earlier, self.instrument_number(symbol)) if n != UNKNOWN]

    def account_number(self, name: str) -> int:
        """Return an account's number, or UNKNOWN."""
        return self._account_numbers.get(name, UNKNOWN)

    def require_instrument(self, symbol: str) -> int:
        """Return an instrument's number, or raise InputError."""
        if symbol not in self._instrument_numbers:
            raise InputError(f"there is no instrument {symbol!r}")
        return self._instrument_numbers[symbol]

    def require_upgrade(self, feature: str) -> None:
        """Raise InputError, naming a feature, if the venue is still under the first rules."""
        if self.rules_version == FIRST_RULES:
            raise InputError(
                f"{feature} needs version {RULES_VERSION} of the matching rules, and the venue is"
                f" on version {FIRST_RULES} until its operator runs `twinbook admin upgrade`"
            )

    def require_account(self, name: str) -> int:
        """Return an account's number, or raise InputError."""
        if name not in self._account_numbers:
            raise InputError(f"there is no account {name!r}")
        return self._account_numbers[name]
