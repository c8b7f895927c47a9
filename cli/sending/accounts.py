"""The accounts that `twinbook send` trades for, and their numbers in the file and at the venue.

A client learns an account's number only by logging on with its key. So a file is read with numbers
of its own, and each batch is renumbered once the client has the keys that it needs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from twinbook.cli.orders import Listings, OrderFile
from twinbook.cli.output import progress_bar
from twinbook.engine.errors import InputError
from twinbook.engine.model.batches import is_request
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import (
    FIRST_CONTROL,
    RULES_VERSION,
    TERM_FLAGS,
    UNKNOWN,
    Action,
    OrderType,
    Stp,
    TimeInForce,
)
from twinbook.engine.structs import Rows
from twinbook.ops.venue import Venue
from twinbook.replication.transport.handshake import Refusal


class Needs(NamedTuple):
    """What a file needs of a venue: accounts, and perhaps version 2 of the rules."""

    accounts: list[str]
    upgrade: bool = False


def check_file(
    venue: Venue, orders: OrderFile, hidden: bool, rules_version: int = RULES_VERSION
) -> Needs:
    """Read it all, so that a bad row stops it before anything is sent."""
    catalog = venue.settings.catalog()
    catalog.rules_version = rules_version
    listed, used, upgrade = len(catalog.accounts), dict[str, None](), False
    with progress_bar(f"checking {orders.name}", orders.size, hidden=hidden) as show_progress:
        for batch in orders.batches(catalog, Listings(accounts=True)):
            used |= dict.fromkeys(accounts_in(batch, catalog))
            upgrade = upgrade or _needs_upgrade(batch)
            show_progress(orders.position)
    # One that venue.toml lacks may have been opened since; without a key it is simply unknown.
    known = [name for name in used if catalog.account_number(name) < listed or has_key(venue, name)]
    return Needs(known, upgrade)


def any_account(venue: Venue) -> list[str]:
    for account in venue.settings.accounts:
        if has_key(venue, account.name):
            return [account.name]
    raise InputError(f"no account of the venue has a key in {venue.settings.secrets}")


def file_catalog(venue: Venue, listed: Catalog) -> Catalog:
    """Return the venue's instruments, and every account that it is known or likely to have."""
    settings = venue.settings
    names = [*listed.accounts[:1], *(each.name for each in settings.accounts)]
    names += listed.named_accounts()
    key_names = sorted(path.stem for path in settings.secrets.glob("*.key"))
    names += [name for name in key_names if has_key(venue, name)]
    return with_accounts(listed, list(dict.fromkeys(filter(None, names))))


def with_accounts(listed: Catalog, accounts: list[str]) -> Catalog:
    """Return a new catalog of another's instruments and these accounts."""
    catalog = Catalog((), accounts)
    for number, each in enumerate(listed.instruments):
        if number in listed.delisted:
            # With several partitions, it may follow the listing that has its symbol now.
            is_free = listed.instrument_number(each.symbol) == UNKNOWN
            catalog.add_instrument(replace(each, symbol=each.symbol * is_free, legs=()))
            catalog.delist(number)
        else:
            catalog.add_instrument(each)
    catalog.default_instrument = listed.default_instrument
    catalog.rules_version = listed.rules_version
    return catalog


def has_key(venue: Venue, account: str) -> bool:
    """Tell whether an account's key is at hand."""
    path = venue.settings.account_key_file(account)
    return path is not None and path.exists()


def opened(venue: Venue, accounts: list[str], timeout_s: float) -> list[str]:
    """Return those of some accounts that the venue has opened, found by logging on for them."""
    try:
        venue.connect(accounts, timeout_s=timeout_s).close()
    except Refusal as error:
        if "has not been opened" not in str(error):
            raise
        if len(accounts) == 1:
            return []
        half = len(accounts) // 2
        return opened(venue, accounts[:half], timeout_s) + opened(venue, accounts[half:], timeout_s)
    return accounts


def accounts_in(batch: Rows, catalog: Catalog) -> dict[str, int]:
    """Return the accounts of a batch's commands, and their numbers in it."""
    numbers = batch["account"][_has_account(batch)]
    used = np.flatnonzero(np.bincount(numbers)).tolist()
    return {catalog.accounts[number]: number for number in used}


def renumber(batch: Rows, accounts: dict[str, int], catalog: Catalog) -> Rows:
    """Give a batch's accounts their numbers in another catalog. One that it lacks goes by name."""
    wanted = {own: catalog.account_number(name) for name, own in accounts.items()}
    if all(own == number for own, number in wanted.items()):
        return batch
    table = np.zeros(max(wanted) + 1, np.int32)
    table[list(wanted)] = list(wanted.values())
    at = np.flatnonzero(_has_account(batch))
    owns = batch["account"][at]
    batch["account"][at] = table[owns]
    if not (is_unknown := table[owns] == UNKNOWN).any():
        return batch
    texts = np.zeros(len(table), batch.dtype)
    for name, own in accounts.items():
        if wanted[own] == UNKNOWN:
            texts[own] = order_command(catalog, Action.CANCEL, 0, account=name)[0]
    return np.insert(batch, at[is_unknown], texts[owns[is_unknown]])


def _needs_upgrade(batch: Rows) -> bool:
    is_new = (batch["flags"] & TERM_FLAGS != 0) | (batch["type"] == OrderType.TRAILING_STOP.value)
    is_new |= (batch["tif"] >= TimeInForce.AT_OPEN.value) | (batch["stp"] == Stp.DECREMENT.value)
    return bool((is_new & is_request(batch)).any())


def _has_account(batch: Rows) -> Rows:
    action = batch["action"]
    mask: Rows = (action != Action.TEXT.value) & (action < FIRST_CONTROL) & (batch["account"] >= 0)
    return mask
