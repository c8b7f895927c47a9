"""The parameters that a `SET` command can change: the scope, range, default and format of each.

`venue.toml`, `Engine.configure` and an operator's commands all name a parameter by its `key`.
"""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from twinbook.engine.model.catalog import Instrument, Step, to_decimal
from twinbook.engine.model.times import DAY_MS
from twinbook.engine.records import (
    ABSENT,
    FIRST_RULES,
    MAX_PRICE,
    MAX_QTY,
    OFF_GRID,
    WHOLE_RATE,
    Allocation,
    Parameter,
    Stp,
)

MAX_ORDERS = 500_000_000  # keeps every index within 32 bits
AMOUNT_PLACES = 4  # of a risk limit and of the index
MINIMUM_PLACES = 8  # of an instrument's minimum notional
MAX_AMOUNT = 10**18
WHOLE_BP = 10_000
OVERRIDE_ZERO = WHOLE_RATE + 1  # what an account keeps for a fee rate of 0, since 0 means none


class Scope(IntEnum):
    """The owner of a parameter."""

    VENUE = 0
    INSTRUMENT = 1
    ACCOUNT = 2
    POSITION = 3  # an account and an instrument

    @classmethod
    def of(cls, names_instrument: bool, names_account: bool) -> "Scope":
        """Return the scope of a command that names an instrument, an account, both or neither."""
        return cls(cls.INSTRUMENT * names_instrument + cls.ACCOUNT * names_account)


TABLE_SCOPES = {
    "venue": Scope.VENUE,
    "instruments": Scope.INSTRUMENT,
    "accounts": Scope.ACCOUNT,
}
"""The tables of an image whose rows hold parameters."""


class Unit(ABC):
    """The format in which people write a parameter's value."""

    @abstractmethod
    def parse(self, value: Any, instrument: Instrument | None) -> int:
        """Return what the engine keeps, or raise a ValueError that goes on from "it"."""

    @abstractmethod
    def format(self, number: int, instrument: Instrument | None) -> str:
        """Write what the engine keeps as people do."""


@dataclass(frozen=True)
class Multiple(Unit):
    """A count of some step: a fixed one, or the instrument's "tick" or "lot"."""

    step: Step | str
    zero: int = 0  # what the engine keeps for a count of none

    def parse(self, value: Any, instrument: Instrument | None) -> int:
        step = self._step(instrument)
        try:
            count = step.count(to_decimal(value, "it"))
        except (TypeError, ValueError):
            raise ValueError(f"must be an exact number, not {value!r}") from None
        if count == OFF_GRID:
            raise ValueError(f"must be a multiple of {step}, not {value}")
        return count + self.zero

    def format(self, number: int, instrument: Instrument | None) -> str:
        text = f"{self._step(instrument).times(number - self.zero):f}"
        return text.rstrip("0").rstrip(".") if "." in text else text

    def _step(self, instrument: Instrument | None) -> Step:
        return getattr(instrument, self.step) if isinstance(self.step, str) else self.step


@dataclass(frozen=True)
class Choice(Unit):
    """A choice among some words, kept as the word's position."""

    words: tuple[str, ...]

    @classmethod
    def of(cls, choices: type[IntEnum]) -> "Choice":
        return cls(tuple(each.name.lower() for each in choices))

    def parse(self, value: Any, instrument: Instrument | None) -> int:
        if str(value).lower() not in self.words:
            raise ValueError(f"must be one of {', '.join(self.words)}, not {value!r}")
        return self.words.index(str(value).lower())

    def format(self, number: int, instrument: Instrument | None) -> str:
        return self.words[number]


class Offset(Unit):
    """An offset in hours and minutes east of UTC, kept as minutes."""

    def parse(self, value: Any, instrument: Instrument | None) -> int:
        match = re.fullmatch(r"([+-])([0-9]{2}):([0-5][0-9])", str(value))
        if match is None:
            raise ValueError(f'must be like "+01:00" or "-05:00", not {value!r}')
        return int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3]))

    def format(self, number: int, instrument: Instrument | None) -> str:
        return f"{'-' if number < 0 else '+'}{abs(number) // 60:02}:{abs(number) % 60:02}"


@dataclass(frozen=True)
class Spec:
    """One parameter in one scope. Its range and default are in the engine's own units."""

    scope: Scope
    parameter: Parameter
    unit: Unit
    lowest: int
    highest: int
    default: int = 0  # allowed even if it is outside the range, where it means "none"
    since: int = FIRST_RULES  # the version of the rules that brought it

    @property
    def field(self) -> str:
        """The field of the scope's row that holds it."""
        return self.parameter.name.lower()

    @property
    def key(self) -> str:
        """Its name for people, who write basis points and fee rates as percentages."""
        return self.field.replace("_bp", "_percent").replace("_rate", "_percent")

    def parse(self, value: Any, instrument: Instrument | None = None) -> int:
        """Return what the engine keeps of a value, or of None, which stands for the default."""
        if value is None or (value == "none" and not self._in_range(self.default)):
            return self.default
        number = self.unit.parse(value, instrument)
        if not self._in_range(number):
            lowest, highest = (self.format(end, instrument) for end in (self.lowest, self.highest))
            raise ValueError(f"must be from {lowest} to {highest}, not {value}")
        return number

    def format(self, number: int, instrument: Instrument | None = None) -> str:
        """Format a value as `parse` takes it."""
        return self.unit.format(number, instrument) if self._in_range(number) else "none"

    def needs_upgrade(self, number: int) -> bool:
        """Tell whether the first version of the rules refuses a value."""
        is_decrement = self.parameter == Parameter.STP and number == Stp.DECREMENT
        return self.since > FIRST_RULES or is_decrement

    def _in_range(self, number: int) -> bool:
        return self.lowest <= number <= self.highest


_WHOLE = Multiple(Step(1, 0))
_PERCENT = Multiple(Step(1, 2))
_AMOUNT = Multiple(Step(1, AMOUNT_PLACES))
_MINIMUM = Multiple(Step(1, MINIMUM_PLACES))
_RATE, _OVERRIDE = Multiple(Step(1, 6)), Multiple(Step(1, 6), OVERRIDE_ZERO)
_FEE_RATES = (Parameter.MAKER_FEE_RATE, Parameter.TAKER_FEE_RATE)
_SWITCH = Choice(("false", "true"))

SPECS = (
    Spec(Scope.VENUE, Parameter.MAX_ORDERS, _WHOLE, 0, MAX_ORDERS, 50_000_000),
    Spec(Scope.VENUE, Parameter.UTC_OFFSET, Offset(), -12 * 60, 14 * 60),
    Spec(Scope.VENUE, Parameter.BREAKER_1_BP, _PERCENT, 1, WHOLE_BP, 700),
    Spec(Scope.VENUE, Parameter.BREAKER_2_BP, _PERCENT, 1, WHOLE_BP, 1300),
    Spec(Scope.VENUE, Parameter.BREAKER_3_BP, _PERCENT, 1, WHOLE_BP, 2000),
    Spec(Scope.VENUE, Parameter.BREAKER_HALT_MS, _WHOLE, 1, DAY_MS, 900_000),
    Spec(Scope.VENUE, Parameter.INDEX_REFERENCE, _AMOUNT, 1, MAX_AMOUNT),
    Spec(Scope.VENUE, Parameter.INDEX_VALUE, _AMOUNT, 1, MAX_AMOUNT),
    Spec(Scope.VENUE, Parameter.MAX_HIDDEN_SLICES, _WHOLE, 0, 10**9, 1_000_000),
    Spec(Scope.VENUE, Parameter.MAX_COMBINATIONS, _WHOLE, 0, 1_000_000, 1000),
    Spec(Scope.INSTRUMENT, Parameter.MAX_ORDERS, _WHOLE, 0, MAX_ORDERS, MAX_ORDERS),
    Spec(Scope.INSTRUMENT, Parameter.ALLOCATION, Choice.of(Allocation), 0, max(Allocation)),
    Spec(Scope.INSTRUMENT, Parameter.NEGATIVE_PRICES, _SWITCH, 0, 1),
    Spec(Scope.INSTRUMENT, Parameter.MAX_SLICES, _WHOLE, 1, 10_000_000, 100_000),
    Spec(
        Scope.INSTRUMENT,
        Parameter.REFERENCE_PRICE,
        Multiple("tick"),
        -MAX_PRICE,
        MAX_PRICE,
        ABSENT,
    ),
    Spec(Scope.INSTRUMENT, Parameter.BAND_BP, _PERCENT, 1, WHOLE_BP),
    Spec(Scope.INSTRUMENT, Parameter.BAND_WINDOW_MS, _WHOLE, 1, DAY_MS, 300_000),
    Spec(Scope.INSTRUMENT, Parameter.LIMIT_STATE_MS, _WHOLE, 1, DAY_MS, 15_000),
    Spec(Scope.INSTRUMENT, Parameter.HALT_MS, _WHOLE, 1, DAY_MS, 300_000),
    Spec(Scope.INSTRUMENT, Parameter.AUCTION_MS, _WHOLE, 1, DAY_MS, 60_000),
    Spec(Scope.INSTRUMENT, Parameter.IMBALANCE_MS, _WHOLE, 1, DAY_MS, 1000),
    Spec(Scope.INSTRUMENT, Parameter.MIN_ORDER_QTY, Multiple("lot"), 1, MAX_QTY, since=2),
    Spec(Scope.INSTRUMENT, Parameter.MIN_ORDER_NOTIONAL, _MINIMUM, 1, MAX_AMOUNT, since=2),
    *(Spec(Scope.INSTRUMENT, each, _RATE, -WHOLE_RATE, WHOLE_RATE, since=2) for each in _FEE_RATES),
    Spec(Scope.ACCOUNT, Parameter.STP, Choice.of(Stp), 0, max(Stp)),
    Spec(Scope.ACCOUNT, Parameter.BLOCKED, _SWITCH, 0, 1),
    Spec(Scope.ACCOUNT, Parameter.MAX_ORDER_QTY, _AMOUNT, 1, MAX_AMOUNT),
    Spec(Scope.ACCOUNT, Parameter.MAX_ORDER_NOTIONAL, _AMOUNT, 1, MAX_AMOUNT),
    Spec(Scope.ACCOUNT, Parameter.COLLAR_BP, _PERCENT, 1, WHOLE_BP),
    Spec(Scope.ACCOUNT, Parameter.MAX_OPEN_ORDERS, _WHOLE, 1, MAX_ORDERS),
    Spec(Scope.ACCOUNT, Parameter.MAX_OPEN_NOTIONAL, _AMOUNT, 1, MAX_AMOUNT),
    Spec(Scope.ACCOUNT, Parameter.MAX_POSITION, _AMOUNT, 1, MAX_AMOUNT),
    Spec(Scope.ACCOUNT, Parameter.MAX_HIDDEN_SLICES, _WHOLE, 1, 10**9, since=2),
    Spec(Scope.ACCOUNT, Parameter.MAX_COMBINATIONS, _WHOLE, 1, 1_000_000, since=2),
    *(Spec(Scope.ACCOUNT, each, _OVERRIDE, 1, 2 * WHOLE_RATE + 1, since=2) for each in _FEE_RATES),
    Spec(Scope.POSITION, Parameter.POSITION, Multiple("lot"), -MAX_AMOUNT, MAX_AMOUNT),
)


def specs_of(scope: Scope) -> dict[str, Spec]:
    """Return a scope's parameters by key."""
    return {spec.key: spec for spec in SPECS if spec.scope == scope}
