"""The operator's deposits and withdrawals, and transfers of funds between partitions.

Each has a reference, so running it again finishes it if it was cut short, and never repeats it.
"""

import copy
from collections.abc import Mapping
from typing import Any

from twinbook.engine.errors import InputError, TwinbookError, Unavailable
from twinbook.engine.model import fund_commands
from twinbook.engine.model.catalog import Catalog, format_value
from twinbook.engine.model.events import MOVEMENTS, Event, decode_events
from twinbook.engine.model.funds import (
    FundsRecord,
    Movement,
    check_asset,
    holder_number,
    require_asset,
    to_units,
)
from twinbook.engine.records import ASSET_PLACES, UNKNOWN, Action, EventKind
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.ops.admin import Admin

_FINISH = "`twinbook admin finish-transfers` finishes it"


class NamedAssets:
    """The assets that an instrument's settings name, with the places that each gets if it is new.

    Those are the places that another partition has for it, or else `venue.toml`, or else the most.
    """

    def __init__(self, admin: Admin, settings: Mapping[str, Any]) -> None:
        self._admin = admin
        names = [settings[key] for key in fund_commands.FUNDING_KEYS if settings.get(key)]
        known = {each.name: each.places for each in admin.venue.settings.assets}
        if names and admin.is_partitioned:
            for catalog in admin.catalogs(is_patient=False).values():
                known |= catalog.assets
        self._places = {name: known.get(name, ASSET_PLACES) for name in map(check_asset, names)}
        self._new: dict[str, int] = {}

    def added_to(self, catalog: Catalog) -> Catalog:
        """Return a copy of a partition's catalog that has these assets too."""
        self._new |= {name: n for name, n in self._places.items() if name not in catalog.assets}
        after = copy.copy(catalog)
        after.assets = self._places | catalog.assets
        return after

    def report_new(self) -> None:
        """Tell the operator of the assets that a change has added."""
        for name, places in self._new.items():
            self._admin.report(f"Added the asset {name}, with {places} decimal places for ever.")


def move(
    admin: Admin,
    action: Action,
    account: str,
    asset: str,
    amount: str,
    ref: str,
    partition: str | None = None,
) -> None:
    """Deposit or withdraw, in a partition or else in the one that trades the asset."""
    partition = partition or _partition_of_asset(admin, asset)
    pair = admin.venue.partition(partition)
    _require_unused_elsewhere(admin, ref, partition)
    with admin.connect(pair) as client:
        command = fund_commands.movement(client.catalog, action, account, asset, amount, ref)
        event = _run(client, command, "run the same command again, which never repeats it")
        assert event
        if event.reason == "already_done":
            admin.report(f"The reference {ref} has been run already, so nothing was changed.")
        elif event.reason:
            raise _rejection(client, event)
        else:
            done = "Deposited {} to" if action == Action.DEPOSIT else "Withdrew {} from"
            where = f" in {partition}" * admin.is_partitioned
            admin.report(f"{done.format(_funds(event))} {account}{where}, as command {event.seq}.")


def transfer(
    admin: Admin, account: str, asset: str, amount: str, ref: str, source: str, destination: str
) -> None:
    """Move an account's funds from one partition to another."""
    pairs = admin.venue.partition(source), admin.venue.partition(destination)
    if source == destination:
        raise InputError("--from and --to must name different partitions")
    with admin.connect(pairs[0]) as sender, admin.connect(pairs[1]) as receiver:
        try:  # what the destination is sure to turn down need not leave
            fund_commands.movement(receiver.catalog, Action.DEPOSIT, account, asset, amount, ref)
        except InputError as error:
            raise InputError(f"{destination}: {error}") from None
        command = fund_commands.movement(
            sender.catalog, Action.SEND_TRANSFER, account, asset, amount, ref, destination
        )
        event = _run(sender, command, f"if it was sent, {_FINISH}")
        assert event
        if event.reason not in ("transfer", "already_done"):
            raise _rejection(sender, event)
        (sent,) = sender.movements(ref)
        if sent.status == "done":
            admin.report(f"The reference {ref} has been run already, so nothing was changed.")
        elif refusal := _finish(admin, sender, receiver, sent):
            raise InputError(refusal)


def finish_transfers(admin: Admin) -> None:
    """Finish every transfer that was cut short, as far as its two partitions answer."""
    errors, count = [], 0
    for settings in admin.venue.settings.partitions:
        try:
            with admin.connect(admin.venue.partition(settings.partition)) as sender:
                for sent in sender.movements():
                    count += 1
                    errors += _try_to_finish(admin, sender, sent)
        except Unavailable as error:
            errors.append(f"{settings.partition}: {error}")
    if errors:
        causes = "".join(f"\n  {each}" for each in errors)
        raise TwinbookError(f"some transfers may still be unfinished; run this again:{causes}")
    if not count:
        admin.report("No transfer is unfinished.")


def _try_to_finish(admin: Admin, sender: Client, sent: Movement) -> list[str]:
    try:
        with admin.connect(admin.venue.partition(sent.other_partition or "")) as receiver:
            if refusal := _finish(admin, sender, receiver, sent):
                admin.report(f"{refusal[0].upper()}{refusal[1:]}.")
    except TwinbookError as error:
        return [f"{sent.ref}: {error}"]
    return []


def _finish(admin: Admin, sender: Client, receiver: Client, sent: Movement) -> str | None:
    """Offer a transfer to its destination and tell its source. Return why it went back, if so."""
    source, destination = sender.partitions[0], receiver.partitions[0]
    try:
        number = holder_number(receiver.catalog, sent.account or "")
    except InputError:
        number = UNKNOWN  # which the destination turns down, as only it may
    funds = FundsRecord(to_units(sent.amount), sent.asset, source)
    command = fund_commands.move_funds(Action.RECEIVE_TRANSFER, number, funds, sent.ref)
    event = _run(receiver, command, f"the funds have left {source}, and {_FINISH}")
    assert event
    (found,) = receiver.movements(sent.ref)
    expected = ("receive_transfer", "done", sent.asset, sent.amount, source)
    has_arrived = expected == (
        found.action,
        found.status,
        found.asset,
        found.amount,
        found.other_partition,
    )
    _run(sender, fund_commands.end_transfer(sent.ref, has_arrived), _FINISH)
    what = f"{_funds(event)} of {sent.account}"
    if not has_arrived:
        return (
            f"{destination} turned down {sent.ref} ({event.reason}), so {what} is back in {source}"
        )
    admin.report(f"Transferred {what} from {source} to {destination}, as {sent.ref}.")
    return None


def _run(client: Client, command: Rows, advice: str) -> Event | None:
    """Journal a command, and return the event of the funds that it moved or did not move."""
    try:
        records = client.process(command)
    except Unavailable as error:
        raise Unavailable(f"{error}; {advice}") from None
    records = records[records["sender"] == client.sender]
    if (records["kind"] == EventKind.REFUSED).any():
        raise TwinbookError(f"{client.partitions[0]} refused the command")
    events = decode_events(records, client.catalog)
    return next((each for each in events if each.event in MOVEMENTS), None)


def _rejection(client: Client, event: Event) -> TwinbookError:
    account, funds = event.account, _funds(event)
    if event.reason == "insufficient_funds":
        found = client.balances(account, event.asset)
        available, held = (found[0].available, found[0].held) if found else (0, 0)
        orders = f", and its open orders hold {format_value(held)} more" * bool(held)
        return TwinbookError(
            f"insufficient_funds: {account} has {format_value(available)} {event.asset} available"
            f"{orders}, so {funds} cannot leave"
        )
    if event.reason in ("reference_in_use", "transfer_returned"):
        (earlier,) = client.movements(event.ref)
        return InputError(f"nothing was changed: {_describe(earlier)}; give a new reference")
    causes = {
        "account_closed": f"the account {account} is closed, so funds can only leave it",
        "total_overflow": f"with {funds} there would be more {event.asset} than a partition holds",
    }
    return InputError(causes.get(str(event.reason), f"{funds} was rejected: {event.reason}"))


def _describe(earlier: Movement) -> str:
    returned = ", which was turned down" * (earlier.status == "returned")
    return (
        f"the reference {earlier.ref} was used at command {earlier.seq}, to"
        f" {earlier.action.replace('_transfer', '')} {_funds(earlier)} for"
        f" {earlier.account}{returned}"
    )


def _funds(moved: Event | Movement) -> str:
    return f"{format_value(moved.amount or 0)} {moved.asset}"


def _partition_of_asset(admin: Admin, asset: str) -> str:
    if not admin.is_partitioned:
        return admin.venue.settings.partition
    catalogs = admin.catalogs()
    if unreachable := admin.missing_from(catalogs):
        raise Unavailable(f"no answer from {unreachable}; say with --partition where the funds are")
    having = [name for name, catalog in catalogs.items() if asset in catalog.assets]
    trading = [n for n in having if any(asset in pair for pair in catalogs[n].funded.values())]
    if not having:
        require_asset(max(catalogs.values(), key=lambda each: len(each.assets)), asset)
    if len(choices := trading or having) > 1:
        raise InputError(
            f"each partition keeps its own balances, and {asset} is in {', '.join(choices)};"
            " choose one with --partition"
        )
    return choices[0]


def _require_unused_elsewhere(admin: Admin, ref: str, partition: str) -> None:
    """Catch a repeat that names another partition, if the first one answers."""
    if not admin.is_partitioned:
        return
    found = admin.ask_each(lambda client: client.movements(ref))
    for name, movements in found.items():
        if movements and not found.get(partition):
            raise InputError(f"nothing was changed: in {name}, {_describe(movements[0])}")
