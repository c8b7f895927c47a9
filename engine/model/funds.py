"""Assets, their exact amounts, and balances as Python objects."""

import struct
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import AssetPair, Catalog, Number, check_text, to_decimal
from twinbook.engine.model.reprs import names_repr, record_repr
from twinbook.engine.model.words import word_of
from twinbook.engine.records import (
    ASSET_NAME_BYTES,
    ASSET_PLACES,
    FEE_ACCOUNT,
    MAX_FUNDS,
    TEXT_BYTES,
    UNKNOWN,
    Action,
    MovementStatus,
)
from twinbook.engine.structs import Rows

FEE_ACCOUNT_NAME = "venue-fees"
PARTITION_BYTES = 32

_FUNDS = struct.Struct(f"<qQ{ASSET_NAME_BYTES}s{PARTITION_BYTES}s")  # `MovedFunds`
_NAME = struct.Struct("<qq")


@dataclass(frozen=True, slots=True, kw_only=True)
class Balance:
    """What an account has of an asset."""

    account: str
    asset: str
    total: Decimal
    held: Decimal  # the part of `total` that its open orders need
    available: Decimal  # the rest
    partition: str | None = None  # given by a client of several partitions

    def __repr__(self) -> str:
        return record_repr(self)


@dataclass(frozen=True, slots=True, kw_only=True)
class Movement:
    """A deposit, a withdrawal, or one partition's part of a transfer, that has used a reference."""

    ref: str
    seq: int
    action: Literal["deposit", "withdraw", "send_transfer", "receive_transfer"]
    status: Literal["done", "in_transit", "returned"]
    account: str | None
    asset: str
    amount: Decimal
    other_partition: str | None  # of a transfer

    def __repr__(self) -> str:
        return record_repr(self)


class FundsRecord(NamedTuple):
    """The content of a record of a fee or of moved funds."""

    units: int  # of 10 ** -ASSET_PLACES
    asset: str
    partition: str = ""  # the other one of a transfer

    @classmethod
    def unpack(cls, text: bytes) -> "FundsRecord":
        """Read the 64 bytes that end a text record."""
        high, low, asset, partition = _FUNDS.unpack(text)
        return cls((high << 64) + low, _decode(asset), _decode(partition))

    def pack(self) -> bytes:
        """Return the 64 bytes that end its text record."""
        return _FUNDS.pack(*divmod(self.units, 2**64), self.asset.encode(), self.partition.encode())

    @property
    def amount(self) -> Decimal:
        """The amount as a decimal."""
        return to_amount(self.units)


def to_amount(units: int) -> Decimal:
    """Return a count of 10 ** -ASSET_PLACES as a decimal with no more places than it needs."""
    whole, fraction = divmod(abs(units), 10**ASSET_PLACES)
    text = f"{whole}.{fraction:0{ASSET_PLACES}}".rstrip("0")
    return Decimal(f"-{text}" if units < 0 else text)


def to_units(amount: Decimal) -> int:
    """Undo `to_amount`."""
    numerator, denominator = amount.as_integer_ratio()
    units: int = numerator * 10**ASSET_PLACES // denominator
    return units


def parse_units(amount: Number, places: int, what: str) -> int:
    """Return what `to_units` does for an amount that a user gave, or raise InputError."""
    try:
        number, most = to_decimal(amount, what), MAX_FUNDS // 10**ASSET_PLACES
    except ValueError as error:
        raise InputError(str(error)) from None
    if not -most <= number <= most:
        raise InputError(f"{what} may be {most:,} at most, not {amount}")
    is_tiny = number and number.adjusted() < -ASSET_PLACES  # its ratio could be enormous
    if is_tiny or 10**places % number.as_integer_ratio()[1]:
        raise InputError(f"{what} may have {places} decimal places at most, not {amount}")
    return to_units(number)


def units_in(row: Any, field: str) -> int:
    """Return the amount that a row holds in two halves, such as `total_high` and `total_low`."""
    return (int(row[f"{field}_high"]) << 64) + int(row[f"{field}_low"]) % 2**64


def check_asset(name: str) -> str:
    """Return an asset's name if a record can carry it."""
    is_word = isinstance(name, str) and name.isprintable() and name.split() == [name]
    if not is_word or len(name.encode()) > ASSET_NAME_BYTES:
        raise InputError(
            f"an asset's name must be one word of at most {ASSET_NAME_BYTES} bytes, not {name!r}"
        )
    return name


def check_reference(ref: str) -> str:
    """Return a reference if a record can carry it."""
    if not isinstance(ref, str):
        raise TypeError(f"a reference must be a str, not {ref!r}")
    try:
        return check_text(ref, "a reference")
    except ValueError as error:
        raise InputError(str(error)) from None


def name_fields(field: str, name: str) -> dict[str, int]:
    """Return the two fields of a record that hold an asset's name."""
    words = _NAME.unpack(check_asset(name).encode().ljust(ASSET_NAME_BYTES, b"\0"))
    return {f"{field}{position}": word for position, word in enumerate(words)}


def name_in(row: Any, field: str) -> str:
    """Return the asset's name that `name_fields` has put in a row."""
    return _decode(_NAME.pack(row[f"{field}0"], row[f"{field}1"]))


def require_asset(catalog: Catalog, name: str) -> int:
    """Return an asset's decimal places, or raise InputError."""
    if name not in catalog.assets:
        known = f"the assets are {names_repr(list(catalog.assets))}"
        hint = known if catalog.assets else "give an instrument a base and a quote first"
        raise InputError(f"there is no asset {name!r}; {hint}")
    return catalog.assets[name]


def check_new_account(catalog: Catalog, name: str) -> None:
    """Raise InputError for the fee account's name, once there are assets."""
    if name == FEE_ACCOUNT_NAME and catalog.assets:
        raise InputError(f"{name} is the account that collects the fees; choose another name")


def holder_number(catalog: Catalog, name: str) -> int:
    """Return the number of an account or of the fee account, or raise InputError."""
    is_fees = name == FEE_ACCOUNT_NAME and catalog.account_number(name) == UNKNOWN
    return FEE_ACCOUNT if is_fees else catalog.require_account(name)


def holder_name(catalog: Catalog, number: int) -> str | None:
    """Return the name of an account or of the fee account; None for any other stand-in."""
    if number >= 0:
        return catalog.accounts[number]
    return FEE_ACCOUNT_NAME if number == FEE_ACCOUNT else None


def mark_funded(catalog: Catalog, assets: Rows, instruments: Rows) -> None:
    """Add to a catalog the engine's `assets` that it lacks, and which `instruments` have them."""
    for row in assets[len(catalog.assets) :]:
        name = name_in(row, "name")
        if name in catalog.assets:  # raw commands may have names that are not UTF-8
            name = f"{name:{ASSET_NAME_BYTES}}{len(catalog.assets)}"
        catalog.assets[name] = int(row["places"])
    names = ["", *catalog.assets]
    for number in instruments["quote"].nonzero()[0].tolist():
        if number not in catalog.funded:
            row = instruments[number]
            catalog.funded[number] = AssetPair(names[row["base"]], names[row["quote"]])


def list_balances(
    rows: Rows,
    catalog: Catalog,
    account: str | None = None,
    asset: str | None = None,
    partition: str | None = None,
) -> list[Balance]:
    """Return the rows of `balances` that are not empty, by account and asset; fees last."""
    names = ["", *catalog.assets]
    wanted = (rows["total_high"] | rows["total_low"]) != 0
    if account is not None:
        wanted &= rows["account"] == holder_number(catalog, account)
    if asset is not None:
        require_asset(catalog, asset)
        wanted &= rows["asset"] == names.index(asset)
    rows = rows[wanted]
    ordered = rows[np.lexsort((rows["asset"], rows["account"].astype(np.uint32)))]
    return [balance_in(row, catalog, names[row["asset"]], partition) for row in ordered]


def balance_in(row: Any, catalog: Catalog, asset: str, partition: str | None = None) -> Balance:
    """Return one row of `balances` as an object, given the name of its asset."""
    total, held = units_in(row, "total"), units_in(row, "held")
    return Balance(
        account=holder_name(catalog, row["account"]) or "",
        asset=asset,
        total=to_amount(total),
        held=to_amount(held),
        available=to_amount(total - held),
        partition=partition,
    )


def list_movements(rows: Rows, catalog: Catalog) -> list[Movement]:
    """Return the rows of `movements` as objects."""
    movements = []
    for row in rows:
        data = row.tobytes()
        funds = FundsRecord.unpack(data[TEXT_BYTES : 2 * TEXT_BYTES])
        movements.append(
            Movement(
                ref=_decode(data[:TEXT_BYTES]),
                seq=int(row["seq"]),
                action=word_of(Action(row["action"])),
                status=word_of(MovementStatus(row["status"])),
                account=holder_name(catalog, row["account"]),
                asset=funds.asset,
                amount=funds.amount,
                other_partition=funds.partition or None,
            )
        )
    return movements


def _decode(name: bytes) -> str:
    return name.rstrip(b"\0").decode(errors="replace")
