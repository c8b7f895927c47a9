"""The parts of synthetic flow that a real venue has: accounts, limits, text ids and other terms."""

from collections.abc import Mapping

import numpy as np

from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Instrument, Step
from twinbook.engine.records import (
    ABSENT,
    TEXT_BYTES,
    Action,
    Column,
    Command,
    CommandFlag,
    OrderType,
    Side,
    Stp,
    TimeInForce,
)
from twinbook.engine.structs import Rows

ACCOUNTS, SYMBOLS = 200, 100
ID_BYTES = 20
LIMITS = {
    "max_order_qty": 1_000_000,
    "max_order_notional": 10**9,
    "collar_percent": 20,
    "max_open_orders": 1_000_000,
    "max_open_notional": 10**11,
    "max_position": 10**8,
}
"""Each account's. They are all checked, and are wide enough to reject next to nothing."""

RARE_SHARE = 0.01  # of the orders that may rest, for each of four kinds
RARE_IOC_SHARE = 0.05  # of the other orders, for each of two
STOP_DISTANCE = 20  # ticks


def vary_terms(orders: Rows, random: np.random.Generator) -> None:
    """Give limit and IOC orders self-trade prevention, and make a few of them other kinds."""
    modes = (Stp.CANCEL_TAKER, Stp.CANCEL_MAKER, Stp.CANCEL_BOTH)
    orders["stp"] = np.take(modes, orders["account"] % len(modes))
    rests = orders["tif"] == TimeInForce.GTC.value
    draw = random.random(len(orders))
    post_only, iceberg, day, stop = (rests & (draw // RARE_SHARE == kind) for kind in range(4))
    market, fill_or_kill = (~rests & (draw // RARE_IOC_SHARE == kind) for kind in range(2))

    orders["flags"][post_only] |= CommandFlag.POST_ONLY.value
    orders["display_qty"][iceberg] = 1 + orders["qty"][iceberg] // 4
    orders["tif"][day] = TimeInForce.DAY.value
    beyond = np.where(orders["side"] == Side.BUY.value, STOP_DISTANCE, -STOP_DISTANCE)
    orders["type"][stop] = OrderType.STOP_LIMIT.value
    orders["stop_price"][stop] = orders["price"][stop] = (orders["price"] + beyond)[stop].clip(1)
    orders["type"][market], orders["price"][market] = OrderType.MARKET.value, ABSENT
    orders["tif"][fill_or_kill] = TimeInForce.FOK.value


def with_text_ids(orders: Rows) -> Rows:
    """Return the commands with each id as text of `ID_BYTES`: "ORD-" and 16 hex digits."""
    digits = orders["id"].astype(">u8").tobytes().hex().upper().encode()
    records = Command.zeros(2 * len(orders))
    records[1::2] = orders
    records["id"] = 0
    records["action"][::2], records["column"][::2] = Action.TEXT.value, Column.ID.value
    texts = records.view(np.uint8).reshape(-1, Command.dtype.itemsize)[::2, -TEXT_BYTES:]
    texts[:, :4] = np.frombuffer(b"ORD-", np.uint8)
    texts[:, 4:ID_BYTES] = np.frombuffer(digits, np.uint8).reshape(-1, ID_BYTES - 4)
    return records


def catalog_of(symbols: int, accounts: int, tick: Step) -> Catalog:
    """Return the instruments `SYM1` and so on, and the accounts `account1` and so on."""
    instruments = (Instrument(f"SYM{number + 1}", tick, Step.of(1)) for number in range(symbols))
    return Catalog(instruments, (f"account{number + 1}" for number in range(accounts)))


def opening_commands(catalog: Catalog, limits: Mapping[str, int]) -> Rows:
    """Return the control commands that list a catalog, and give each account these limits."""
    parts = [commands.list_instrument(*each) for each in enumerate(catalog.instruments)]
    for number, name in enumerate(catalog.accounts):
        parts.append(commands.open_account(number, name))
        parts.append(commands.configure(catalog, limits, account=name))
    return join_commands(parts)


def settings_text(catalog: Catalog) -> str:
    """Return a `venue.toml` for `match` and `bench engine`, with `LIMITS` on each account."""
    limits = "".join(f"{key} = {value}\n" for key, value in LIMITS.items())
    instruments = (
        f'[[instruments]]\nsymbol = "{each.symbol}"\ntick = "{each.tick}"\n'
        for each in catalog.instruments
    )
    accounts = (f'[[accounts]]\nname = "{name}"\n{limits}' for name in catalog.accounts)
    return "\n".join([*instruments, *accounts])
