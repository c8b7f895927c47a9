"""The bodies and parameters of requests. The same classes validate them and give their schemas."""

import re
from datetime import datetime
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from twinbook.engine.model.catalog import Leg, check_text
from twinbook.engine.model.legs import SEPARATOR, format_legs
from twinbook.engine.records import MAX_LEGS, MAX_RATIO
from twinbook.gateway.http.errors import ApiError, Code

MAX_BODY_BYTES = 8192
MAX_LISTED = 1000
IDEMPOTENCY_KEY = re.compile(r"^[!-~]{1,128}$")

_DECIMAL = re.compile(r"[+-]?(\d{1,40}(\.\d{0,40})?|\.\d{1,40})([eE][+-]?\d{1,2})?", re.ASCII)
_LEG = re.compile(r" ?.{1,64}: ?[+-]?[0-9]{1,9} ?")


def _as_text(value: Any) -> Any:
    if type(value) is float:
        raise ValueError('must be a string such as "10.25", as JSON fractions are not exact')
    return str(value) if type(value) is int else value


def _decimal(text: str) -> str:
    if not _DECIMAL.fullmatch(text):
        raise ValueError(f'must be a decimal such as "10.25", not {text!r:.60}')
    return text


def _symbol(text: str) -> str:
    """A combination may be longer than any name."""
    if SEPARATOR not in text:
        return check_text(text, "it")
    if not (text.isprintable() and all(map(_LEG.fullmatch, text.split(SEPARATOR)))):
        raise ValueError('legs must be written like "MAR:1|JUN:-1"')
    return text


def _outright(text: str) -> str:
    if SEPARATOR in text:
        raise ValueError(f"a leg's symbol cannot hold {SEPARATOR}")
    return text


def _timestamp(value: Any) -> datetime | int:
    text = str(value)
    if re.fullmatch(r"[0-9]{19}", text):
        return int(text)
    if re.match(r"\d{4}-\d\d-\d\d[T ]", text) and (time := datetime.fromisoformat(text)).tzinfo:
        return time
    raise ValueError('must be like "2030-03-04T16:30:00Z", or nanoseconds since 1970')


Text = Annotated[str, BeforeValidator(_as_text), AfterValidator(partial(check_text, what="it"))]
Symbol = Annotated[str, BeforeValidator(_as_text), AfterValidator(_symbol)]
Amount = Annotated[str, BeforeValidator(_as_text), AfterValidator(_decimal)]
Timestamp = Annotated[
    datetime | int,
    BeforeValidator(_timestamp),
    WithJsonSchema({"type": "string", "description": "RFC 3339, or nanoseconds since 1970"}),
]
Side = Literal["buy", "sell"]
IdempotencyKey = Annotated[
    str,
    Field(pattern=IDEMPOTENCY_KEY.pattern, description="A retry with the same one runs only once"),
]


class Body(BaseModel):
    """The base of every request's model, which refuses unknown fields."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_blanks(cls, given: Any) -> Any:
        """As in an order file, an empty field is one that was not given."""
        if not isinstance(given, dict):
            raise ValueError("it must be a JSON object")
        return {name: value for name, value in given.items() if value not in ("", None)}


class Owner(Body):
    account: Text | None = Field(
        None, description="By default the key's first. An operator's key must name one"
    )


class Target(Owner):
    symbol: Symbol | None = Field(None, description="A name, or legs as in `MAR:1|JUN:-1`")


class Selection(Target):
    side: Side | None = None


class PageQuery(Selection):
    after: str = Field("0", description="The `next` of the page before")
    limit: int = Field(MAX_LISTED, ge=1, le=MAX_LISTED)


class Changes(Target):
    """What is not given stays as it is."""

    price: Amount | None = None
    qty: Amount | None = Field(None, description="On a modify, the new open quantity")
    total_qty: Amount | None = Field(None, description="On a modify: `qty` plus what has filled")
    stop_price: Amount | None = None
    trail: Amount | None = Field(
        None, description="A trailing stop's distance in price from the best trade since entry"
    )
    display_qty: Amount | None = None
    expires: Timestamp | None = None


class LegTerms(Body):
    """Buying one of the combination buys `ratio` of `symbol`, or sells if that is negative."""

    symbol: Annotated[Text, AfterValidator(_outright)]
    ratio: int = Field(ge=-MAX_RATIO, le=MAX_RATIO)


class Instruction(Changes):
    """One row of an order file. The symbol of a new order defaults to the venue's first."""

    action: Literal["new", "cancel", "modify", "mass_cancel"] = "new"
    id: Text | None = Field(None, description="Yours; needed by all but a mass cancel")
    side: Side | None = None
    type: Literal["limit", "market", "stop", "stop_limit", "trailing_stop"] = "limit"
    tif: Literal["gtc", "ioc", "fok", "aon", "day", "gtd", "at_open", "at_close"] = "gtc"
    post_only: bool = False
    stp: Literal["cancel_taker", "cancel_maker", "cancel_both", "decrement"] | None = None
    min_qty: Amount | None = Field(
        None, description="The least that must fill on arrival, or the order is cancelled"
    )
    quote_qty: Amount | None = Field(
        None, description="In place of `qty` on a market order: the most to spend or receive"
    )
    legs: Annotated[list[LegTerms], Field(min_length=2, max_length=MAX_LEGS)] | None = Field(
        None, description="A combination, in place of `symbol`"
    )

    @model_validator(mode="after")
    def _format_legs(self) -> Self:
        if self.legs is None:
            return self
        if self.symbol:
            raise ValueError("legs: give either these or a symbol")
        symbol = format_legs(Leg(leg.symbol, leg.ratio) for leg in self.legs)
        return self.model_copy(update={"symbol": symbol, "legs": None})

    @model_validator(mode="after")
    def _check_id(self) -> Self:
        if self.action == "mass_cancel" and self.id is not None:
            raise ValueError("id: a mass cancel has none")
        if self.action != "mass_cancel" and self.id is None:
            raise ValueError("id: missing")
        return self


class StreamedInstruction(Instruction):
    """An instruction sent on the private stream."""

    idempotency_key: IdempotencyKey | None = None
    ref: Text | None = Field(None, description="Repeated in the answer")


class Subscription(Owner):
    after: str | None = Field(None, description="The last `seq` received; by default, now")


class Login(Body):
    """The first message on a private stream that was opened with no Authorization header."""

    key: str


AnyBody = TypeVar("AnyBody", bound=Body)


def read(kind: type[AnyBody], given: bytes | str | dict[str, Any]) -> AnyBody:
    """Read JSON text or parameters, or raise an ApiError that names each field at fault."""
    try:
        if isinstance(given, dict):
            return kind.model_validate(given)
        return kind.model_validate_json(given)
    except ValidationError as error:
        faults = (_explain(kind, fault) for fault in error.errors()[:5])
        raise ApiError(Code.BAD_REQUEST, "; ".join(faults)) from None


def _explain(kind: type[Body], fault: Any) -> str:
    if fault["type"] == "extra_forbidden":
        fields = (LegTerms if len(fault["loc"]) > 1 else kind).model_fields
        allowed = (field.alias or name for name, field in fields.items())
        message = f"no such field; allowed here: {', '.join(allowed)}"
    elif fault["type"] == "value_error":
        message = str(fault["ctx"]["error"])
    else:
        message = fault["msg"].replace("Input should", "must")
    path = ".".join(map(str, fault["loc"]))
    return f"{path:.64}: {message:.300}" if path else message


def ref_in(text: str) -> str | None:
    """Return the `ref` of a streamed instruction, even one that is otherwise at fault."""
    try:
        return _Ref.model_validate_json(text).ref
    except ValidationError:
        return None


class _Ref(BaseModel):
    ref: Text | None = None
