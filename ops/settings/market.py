"""The part of `venue.toml` that decides how orders match."""

from decimal import Decimal
from functools import partial
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StrictInt,
    ValidationInfo,
    model_validator,
)

from twinbook.engine.model.calendars import CalendarList
from twinbook.engine.model.catalog import AssetPair, Catalog, Instrument, Leg, Step
from twinbook.engine.model.fund_commands import FEE_KEYS, FUNDING_KEYS, add_asset, funding_commands
from twinbook.engine.model.funds import check_asset
from twinbook.engine.model.legs import check_listing
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.records import ASSET_PLACES
from twinbook.ops.settings.fields import FilePath, Name, PartitionName, Section, require_distinct


def _step(value: Any) -> Step:
    if not isinstance(value, str | int | Decimal) or isinstance(value, bool) or "," in str(value):
        raise ValueError(f'must be a decimal such as "0.01", not {value!r}')
    return Step.of(value, "it")


def _rule(scope: Scope, value: Any, info: ValidationInfo) -> Any:
    if value is None:
        return None
    tick, lot = (info.data.get(key) for key in ("tick", "lot"))
    instrument = Instrument("", tick, lot) if tick and lot else None
    if instrument or scope != Scope.INSTRUMENT:  # a faulty tick or lot has a message of its own
        specs_of(scope)[str(info.field_name)].parse(value, instrument)
    return value


def _calendar(value: Any, info: ValidationInfo) -> Any:
    return None if value is None else CalendarList.parse(str(info.field_name), value).setting


AssetName = Annotated[str, AfterValidator(check_asset)]
StepSetting = Annotated[Step, PlainValidator(_step)]
ScheduleSetting = Annotated[Schedule, PlainValidator(Schedule.parse)]
TimeZone = Annotated[str | None, PlainValidator(_calendar)]
Holidays = Annotated[list[str] | None, PlainValidator(_calendar)]
EarlyCloses = Annotated[dict[str, str] | None, PlainValidator(_calendar)]

# A parameter of the engine, as configured; None leaves its default. See docs/rules.md.
VenueRule = Annotated[Any, AfterValidator(partial(_rule, Scope.VENUE))]
InstrumentRule = Annotated[Any, AfterValidator(partial(_rule, Scope.INSTRUMENT))]
AccountRule = Annotated[Any, AfterValidator(partial(_rule, Scope.ACCOUNT))]


class AssetSettings(Section):
    """One `[[assets]]` table. An asset that only an instrument names has the most places."""

    name: AssetName
    places: Annotated[StrictInt, Field(ge=0, le=ASSET_PLACES)] = ASSET_PLACES


class LegSettings(Section):
    symbol: Name
    ratio: StrictInt


class InstrumentSettings(Section):
    """One `[[instruments]]` table: an instrument's definition, partition and trading rules."""

    symbol: Name
    tick: StepSetting
    lot: StepSetting = Field(default="1")  # type: ignore[assignment]
    legs: list[LegSettings] = []
    partition: PartitionName | None = None  # a spread goes with its legs
    max_orders: InstrumentRule = None
    allocation: InstrumentRule = None
    negative_prices: InstrumentRule = None
    max_slices: InstrumentRule = None
    reference_price: InstrumentRule = None
    band_percent: InstrumentRule = None
    band_window_ms: InstrumentRule = None
    limit_state_ms: InstrumentRule = None
    halt_ms: InstrumentRule = None
    auction_ms: InstrumentRule = None
    imbalance_ms: InstrumentRule = None
    min_order_qty: InstrumentRule = None
    min_order_notional: InstrumentRule = None
    base: AssetName | None = None
    quote: AssetName | None = None
    maker_fee_percent: InstrumentRule = None
    taker_fee_percent: InstrumentRule = None
    # By default, each of these is the venue's.
    schedule: ScheduleSetting | None = None
    time_zone: TimeZone = None
    holidays: Holidays = None
    early_closes: EarlyCloses = None

    @property
    def instrument(self) -> Instrument:
        """The instrument's entry in the catalog."""
        legs = tuple(Leg(each.symbol, each.ratio) for each in self.legs)
        return Instrument(self.symbol, self.tick, self.lot, legs)


class AccountSettings(Section):
    name: Name
    key_file: FilePath | None = None  # by default, secrets/NAME.key
    stp: AccountRule = None
    max_order_qty: AccountRule = None
    max_order_notional: AccountRule = None
    collar_percent: AccountRule = None
    max_open_orders: AccountRule = None
    max_open_notional: AccountRule = None
    max_position: AccountRule = None
    max_hidden_slices: AccountRule = None
    max_combinations: AccountRule = None
    maker_fee_percent: AccountRule = None
    taker_fee_percent: AccountRule = None


class MarketSettings(BaseModel):
    """The instruments, accounts and venue-wide rules: all that the embedded engine needs."""

    model_config = ConfigDict(frozen=True, validate_default=True)

    instruments: list[InstrumentSettings] = Field(min_length=1)
    accounts: list[AccountSettings] = []
    assets: list[AssetSettings] = []
    max_orders: VenueRule = None
    max_hidden_slices: VenueRule = None
    max_combinations: VenueRule = None
    utc_offset: VenueRule = None
    breaker_1_percent: VenueRule = None
    breaker_2_percent: VenueRule = None
    breaker_3_percent: VenueRule = None
    breaker_halt_ms: VenueRule = None
    schedule: ScheduleSetting | None = None
    time_zone: TimeZone = None
    holidays: Holidays = None
    early_closes: EarlyCloses = None

    @model_validator(mode="after")
    def _check_local_time(self) -> Self:
        if self.time_zone is not None and self.utc_offset is not None:
            raise ValueError("time_zone takes the place of utc_offset; give one of them")
        return self

    @model_validator(mode="after")
    def _check_market_names(self) -> Self:
        require_distinct("instruments", [each.symbol for each in self.instruments])
        require_distinct("accounts", [each.name for each in self.accounts])
        require_distinct("assets", [each.name for each in self.assets])
        listed = Catalog([], (each.name for each in self.accounts))
        for asset in self.assets:
            add_asset(listed, asset.name, asset.places)
            listed.assets[asset.name] = asset.places
        for number, each in enumerate(self.instruments):
            check_listing(each.instrument, listed)
            listed.add_instrument(each.instrument)
            keys = (*FUNDING_KEYS, *FEE_KEYS, "negative_prices")
            funding_commands(listed, number, {key: getattr(each, key) for key in keys})
            if each.base and each.quote:
                listed.funded[number] = AssetPair(each.base, each.quote)
        return self

    def catalog(self) -> Catalog:
        """Number the instruments and accounts as a new venue would."""
        instruments = (each.instrument for each in self.instruments)
        catalog = Catalog(instruments, (each.name for each in self.accounts))
        catalog.assets = {each.name: each.places for each in self.assets}
        return catalog
