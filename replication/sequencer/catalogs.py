"""The messages that tell clients of instruments, of the rules and of the accounts they may know."""

import functools
from collections.abc import Collection

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import FIRST_RULES
from twinbook.replication.messages.client import Amended, Listed
from twinbook.replication.transport.codec import SCHEMA
from twinbook.replication.transport.link import Link


class ListedEncoder:
    """The encoder of `Listed` and `Amended`. What many clients are sent is encoded once."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.encode = functools.lru_cache(maxsize=8)(self._encode)
        self.with_own_accounts = functools.lru_cache(maxsize=16)(self._with_own_accounts)
        self.amended = functools.lru_cache(maxsize=8)(self._amended)
        self._delisted: list[int] = []  # the catalog's, in an order that only grows at the end

    def _amended(self, rules_version: int, delistings: range) -> bytes:
        if len(self._delisted) < delistings.stop:
            self._delisted += sorted(self.catalog.delisted.difference(self._delisted))
        numbers = self._delisted[delistings.start : delistings.stop]
        return b"".join(Amended(rules_version, numbers).encode())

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
        self._instruments = self._accounts = self._delistings = 0
        self._rules_version = FIRST_RULES
        if own is None:
            self.send_changes(always=True)
        else:
            self._send_amendments()
            self._instruments = len(encoder.catalog.instruments)
            payload = encoder.with_own_accounts(range(self._instruments), frozenset(own))
            link.send_encoded(Listed.kind, [payload])

    def send_changes(self, always: bool = False) -> None:
        """Send what has been listed, opened, delisted or upgraded since the last call."""
        catalog = self._encoder.catalog
        instruments = range(self._instruments, len(catalog.instruments))
        accounts = range(self._accounts, len(catalog.accounts) * self._tells_all)
        if self._send_amendments() or instruments or accounts or always:
            self._link.send_encoded(Listed.kind, [self._encoder.encode(instruments, accounts)])
            self._instruments, self._accounts = instruments.stop, accounts.stop

    def _send_amendments(self) -> bool:
        """Return whether there were any."""
        catalog = self._encoder.catalog
        version, delistings = catalog.rules_version, range(self._delistings, len(catalog.delisted))
        if self._is_old_client or not (delistings or version != self._rules_version):
            return False
        self._link.send_encoded(Amended.kind, [self._encoder.amended(version, delistings)])
        self._rules_version, self._delistings = version, delistings.stop
        return True
