"""The messages that tell clients of instruments, of the rules and of the accounts they may know."""

import functools
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import FIRST_RULES
from twinbook.replication.messages.client import Amended, Asset, Funded, Listed
from twinbook.replication.transport.codec import SCHEMA
from twinbook.replication.transport.link import Link


class Amendments(NamedTuple):
    """The version of a catalog's rules, and the count of each other kind of change to it."""

    rules_version: int = FIRST_RULES
    delisted: int = 0
    assets: int = 0
    funded: int = 0

    @classmethod
    def of(cls, catalog: Catalog) -> "Amendments":
        """Count a catalog's."""
        counts = map(len, (catalog.delisted, catalog.assets, catalog.funded))
        return cls(catalog.rules_version, *counts)


class ListedEncoder:
    """The encoder of `Listed` and `Amended`. What many clients are sent is encoded once."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.encode = functools.lru_cache(maxsize=8)(self._encode)
        self.with_own_accounts = functools.lru_cache(maxsize=16)(self._with_own_accounts)
        self.amended = functools.lru_cache(maxsize=8)(self._amended)
        self._delisted: list[int] = []  # the catalog's, in an order that only grows at the end

    def _amended(self, told: Amendments, now: Amendments) -> bytes:
        catalog = self.catalog
        if len(self._delisted) < now.delisted:
            self._delisted += sorted(catalog.delisted.difference(self._delisted))
        assets = islice(catalog.assets.items(), told.assets, now.assets)
        funded = islice(catalog.funded.items(), told.funded, now.funded)
        amended = Amended(
            now.rules_version,
            self._delisted[told.delisted : now.delisted],
            [Asset(*each) for each in assets],
            [Funded(number, *pair) for number, pair in funded],
        )
        return b"".join(amended.encode())

    def _with_own_accounts(self, instruments: range, own: frozenset[int]) -> bytes:
        """Return a payload in which every other account's name is blank."""
        shared = self.encode(instruments, range(0))
        with SCHEMA.Listed.from_bytes(shared, traversal_limit_in_words=len(shared)) as reader:
            message = reader.as_builder()
        names = message.init("accounts", max(own) + 1)
        for number in own:
            names[number] = self.catalog.accounts[number]
        return bytes(message.to_bytes())

    def _encode(self, instruments: range, accounts: range) -> bytes:
        listed = Listed(
            self.catalog.instruments[instruments.start : instruments.stop],
            self.catalog.accounts[accounts.start : accounts.stop],
        )
        return b"".join(listed.encode())


class CatalogSender:
    """The sender of the catalog to one client: all of it at first, and then its changes."""

    def __init__(
        self, encoder: ListedEncoder, link: Link, own: Collection[int] | None, is_old_client: bool
    ) -> None:
        """Send it now. With `own`, the client learns the names of those accounts alone."""
        self._encoder = encoder
        self._link = link
        self._tells_all = own is None
        self._is_old_client = is_old_client
        self._instruments = self._accounts = 0
        self._told = Amendments()
        if own is None:
            self.send_changes(always=True)
        else:
            self._send_amendments()
            self._instruments = len(encoder.catalog.instruments)
            payload = encoder.with_own_accounts(range(self._instruments), frozenset(own))
            link.send_encoded(Listed.kind, [payload])

    def send_changes(self, always: bool = False) -> None:
        """Send what has been added or amended since the last call."""
        catalog = self._encoder.catalog
        instruments = range(self._instruments, len(catalog.instruments))
        accounts = range(self._accounts, len(catalog.accounts) * self._tells_all)
        if self._send_amendments() or instruments or accounts or always:
            self._link.send_encoded(Listed.kind, [self._encoder.encode(instruments, accounts)])
            self._instruments, self._accounts = instruments.stop, accounts.stop

    def _send_amendments(self) -> bool:
        """Return whether there were any."""
        now = Amendments.of(self._encoder.catalog)
        if self._is_old_client or now == self._told:
            return False
        self._link.send_encoded(Amended.kind, [self._encoder.amended(self._told, now)])
        self._told = now
        return True
