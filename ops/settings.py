"""`venue.toml`: what it may say, and reading it. `docs/operations.md` is the reference."""

import os
import tomllib
from collections import Counter
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args
from uuid import UUID

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    StrictInt,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from twinbook.engine.catalog import Catalog, Instrument, Leg, Step
from twinbook.engine.errors import InputError
from twinbook.engine.parameters import Scope, specs_of
from twinbook.engine.records import TEXT_BYTES
from twinbook.engine.timetable import Schedule
from twinbook.ops.gateway_settings import GatewaySettings
from twinbook.ops.sections import Endpoint, FilePath, Milliseconds, Name, Rate, Section

MAX_FILE_BYTES = 16 * 2**20
MIN_KEY_LENGTH = 16


def _step(value: Any) -> Step:
    if not isinstance(value, str | int | Decimal) or isinstance(value, bool) or "," in str(value):
        raise ValueError(f'must be a decimal such as "0.01", not {value!r}')
    return Step.of(value, "it")


def _rule(scope: Scope, value: Any, info: ValidationInfo) -> Any:
    if value is not None:
        tick = info.data.get("tick", Step(1, 9))  # a faulty one has a message of its own
        specs_of(scope)[str(info.field_name)].read(value, Instrument("", tick, tick))
    return value


StepSetting = Annotated[Step, PlainValidator(_step)]
ScheduleSetting = Annotated[Schedule, PlainValidator(Schedule.read)]

# A parameter of the engine, as it was written; None leaves its default. See docs/rules.md.
VenueRule = Annotated[Any, AfterValidator(partial(_rule, Scope.VENUE))]
InstrumentRule = Annotated[Any, AfterValidator(partial(_rule, Scope.INSTRUMENT))]
AccountRule = Annotated[Any, AfterValidator(partial(_rule, Scope.ACCOUNT))]


class LegSettings(Section):
    symbol: Name
    ratio: StrictInt


class InstrumentSettings(Section):
    symbol: Name
    tick: StepSetting
    lot: StepSetting = Field(default="1")  # type: ignore[assignment]
    legs: list[LegSettings] = []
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
    schedule: ScheduleSetting | None = None  # by default, the venue's

    @property
    def instrument(self) -> Instrument:
        """What the catalog keeps of it."""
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


class NodeSettings(Section):
    name: Name
    data: FilePath
    clients: Endpoint
    replication: Endpoint
    heartbeat: Endpoint
    book: Literal["pin", "ladder"] = "pin"


class FileWitnessSettings(Section):
    kind: Literal["file"]
    path: FilePath = Path("witness")


class EtcdWitnessSettings(Section):
    kind: Literal["etcd"]
    endpoints: list[Annotated[str, Field(pattern=r"^https?://[^/\s]+:\d+/?$")]] = Field(
        min_length=1
    )
    prefix: str = "/twinbook"
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    user: str | None = None
    password_file: FilePath | None = None
    timeout_ms: Milliseconds = 1000

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if (self.user is None) != (self.password_file is None):
            raise ValueError("user and password_file go together")
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("cert_file and key_file go together")
        return self


class FailoverSettings(Section):
    on_standby_loss: Literal["alone", "halt"] | None = None  # alone, if there is a witness
    timeout_ms: Annotated[Milliseconds, Field(ge=50)] = 250
    stall_timeout_ms: Milliseconds = 5000
    startup_wait_ms: Milliseconds = 5000
    fence_command: Annotated[list[str], Field(min_length=1)] | None = None
    fence_timeout_ms: Milliseconds = 10_000


class TlsSettings(Section):
    cert_file: FilePath | None = None  # a host that only runs clients needs neither of these
    key_file: FilePath | None = None
    ca_file: FilePath | None = None  # by default, the system's authorities


class LimitSettings(Section):
    commands_per_second: Rate | None = None
    accounts: dict[str, Rate] = {}  # those that differ


class JournalSettings(Section):
    segment_bytes: Annotated[StrictInt, Field(ge=2**20, le=2**30)] = 64 * 2**20
    archive: bool = True
    keep_segments: Annotated[StrictInt, Field(ge=1)] | None = None  # by default, all


class SnapshotSettings(Section):
    every_commands: Annotated[StrictInt, Field(gt=0)] = 5_000_000
    keep: Annotated[StrictInt, Field(ge=1)] = 4


class MarketSettings(BaseModel):
    """The part of the file that decides how orders match."""

    model_config = ConfigDict(frozen=True, validate_default=True)

    instruments: list[InstrumentSettings] = Field(min_length=1)
    accounts: list[AccountSettings] = []
    max_orders: VenueRule = None
    max_hidden_slices: VenueRule = None
    utc_offset: VenueRule = None
    breaker_1_percent: VenueRule = None
    breaker_2_percent: VenueRule = None
    breaker_3_percent: VenueRule = None
    breaker_halt_ms: VenueRule = None
    schedule: ScheduleSetting | None = None

    @model_validator(mode="after")
    def _check_market_names(self) -> Self:
        _require_distinct("instruments", [each.symbol for each in self.instruments])
        _require_distinct("accounts", [each.name for each in self.accounts])
        return self

    def catalog(self) -> Catalog:
        """Number the instruments and accounts as a new venue would."""
        instruments = (each.instrument for each in self.instruments)
        return Catalog(instruments, (each.name for each in self.accounts))


class VenueSettings(MarketSettings, Section):
    """The whole file."""

    id: UUID
    durability: Literal["disk", "memory"] = "disk"
    secrets: FilePath = Path("secrets")
    keys: FilePath = Path("keys.json")
    tls: TlsSettings | None = None
    allow_plaintext: StrictBool = False  # beyond loopback
    limits: LimitSettings = LimitSettings()
    nodes: list[NodeSettings] = Field(min_length=1, max_length=2)
    gateways: list[GatewaySettings] = []
    witness: (
        Annotated[FileWitnessSettings | EtcdWitnessSettings, Field(discriminator="kind")] | None
    ) = None
    failover: FailoverSettings = FailoverSettings()
    journal: JournalSettings = JournalSettings()
    snapshots: SnapshotSettings = SnapshotSettings()

    @model_validator(mode="after")
    def _check_venue(self) -> Self:
        _require_distinct("nodes", [node.name for node in self.nodes])
        # Two hosts may well use one path.
        _require_distinct("nodes", [node.data for node in self.nodes if node.clients.is_loopback])
        endpoints = [(node.clients, node.replication, node.heartbeat) for node in self.nodes]
        _require_distinct("nodes", [str(each) for node in endpoints for each in node])
        _require_distinct("gateways", [each.name for each in self.gateways])
        key_files = [self.account_key_file(each.name) for each in self.accounts]
        if None in key_files:
            name = self.accounts[key_files.index(None)].name
            raise ValueError(
                f"accounts: {name!r} needs a key_file, as secrets/ cannot hold that name"
            )
        _require_distinct("key files", [self.operator_key_file, self.peer_key_file, *key_files])
        hosts = {"" if node.clients.is_loopback else node.clients.host for node in self.nodes}
        if isinstance(self.witness, FileWitnessSettings) and len(hosts) > 1:
            raise ValueError('witness.kind = "file" serves one host; use "etcd" for nodes on two')
        if self.failover.on_standby_loss == "alone" and self.witness is None:
            raise ValueError('failover.on_standby_loss = "alone" needs a [witness]')
        return self

    @property
    def operator_key_file(self) -> Path:
        return self.secrets / "operator.key"

    @property
    def peer_key_file(self) -> Path:
        return self.secrets / "peer.key"

    def account_key_file(self, name: str) -> Path | None:
        """Return where an account's key is kept; None if its name cannot be a file's."""
        given = next((each.key_file for each in self.accounts if each.name == name), None)
        is_plain = name.isprintable() and "/" not in name and len(name) <= TEXT_BYTES
        if given or not is_plain or name.lower() in ("operator", "peer"):
            return given
        return self.secrets / f"{name}.key"

    def node(self, name: str) -> NodeSettings:
        """Return a node's settings."""
        for node in self.nodes:
            if node.name == name:
                return node
        names = " and ".join(node.name for node in self.nodes)
        raise InputError(f"there is no node {name!r}; the venue has {names}")

    def gateway(self, name: str | None = None) -> GatewaySettings:
        """Return a gateway's settings; by default, the first's."""
        for gateway in self.gateways:
            if name in (None, gateway.name):
                return gateway
        if not self.gateways:
            raise InputError("venue.toml has no [[gateways]]")
        names = ", ".join(gateway.name for gateway in self.gateways)
        raise InputError(f"there is no gateway {name!r}; the venue has {names}")

    def peer_of(self, name: str) -> NodeSettings | None:
        """Return the other node's settings, if the venue has two."""
        return next((node for node in self.nodes if node.name != name), None)


Settings = TypeVar("Settings", bound=MarketSettings)


def load_venue(path: str | os.PathLike[str]) -> VenueSettings:
    """Read a whole `venue.toml`, or raise an InputError that names the key at fault."""
    return _load(Path(path), VenueSettings)


def load_market(path: str | os.PathLike[str]) -> MarketSettings:
    """Read only what the embedded engine needs."""
    return _load(Path(path), MarketSettings)


def read_secret(path: Path) -> str:
    """Read a file that holds one secret."""
    try:
        return path.read_text(encoding="utf-8-sig").strip()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the key in {path}: {_cause(error)}") from None


def read_key(path: Path) -> str:
    """Read one of the venue's own keys."""
    key = read_secret(path)
    if len(key) < MIN_KEY_LENGTH:
        raise InputError(f"the key in {path} is shorter than {MIN_KEY_LENGTH} characters")
    return key


def _load(path: Path, model: type[Settings]) -> Settings:
    if path.is_dir():
        path /= "venue.toml"
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than {MAX_FILE_BYTES // 2**20} MiB")
        encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
        table = tomllib.loads(data.decode(encoding), parse_float=Decimal)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8; save the file as that") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {_cause(error)}") from None
    if model is MarketSettings:
        _refuse_unknown_keys(path, table)
    try:
        return model.model_validate(table, context=path.resolve().parent)
    except ValidationError as error:
        faults = "\n".join(f"{path}: {_explain(fault)}" for fault in error.errors())
        raise InputError(faults) from None


def _refuse_unknown_keys(path: Path, table: dict[str, Any]) -> None:
    for key in table:
        if key not in VenueSettings.model_fields:
            raise InputError(f"{path}: {_explain({'type': 'extra_forbidden', 'loc': (key,)})}")


def _explain(fault: Any) -> str:
    place = fault["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)
    if fault["type"] == "extra_forbidden":
        problem = f"no such key; allowed here: {', '.join(_keys_beside(place))}"
    elif fault["type"] == "value_error":
        problem = str(fault["ctx"]["error"])
    elif fault["type"] == "missing":
        problem = "missing"
    else:
        problem = f"{fault['msg']}, not {fault['input']!r:.60}".replace("Input should", "must")
    return f"{key.lstrip('.')}: {problem}" if key else problem


def _keys_beside(place: tuple[str | int, ...]) -> list[str]:
    """Return the keys of the section that holds `place`."""
    sections: list[type[BaseModel]] = [VenueSettings]
    for part in place[:-1]:
        fields = [each.model_fields[part] for each in sections if part in each.model_fields]
        if fields:
            sections = [found for field in fields for found in _sections_in(field.annotation)]
        elif isinstance(part, str):  # the kind that picks one of several sections
            sections = [s for s in sections if part in get_args(s.model_fields["kind"].annotation)]
    return list(sections[0].model_fields)


def _sections_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [found for inner in get_args(annotation) for found in _sections_in(inner)]


def _require_distinct(what: str, values: list[Any]) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise ValueError(f"{what}: {value} appears {count} times")


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
