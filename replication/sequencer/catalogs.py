"""The `Listed` messages, which tell clients of instruments and of the accounts they may know."""

import functools
from collections.abc import Collection

from twinbook.engine.model.catalog import Catalog
from twinbook.replication.messages.client import Listed
from twinbook.replication.transport.codec import SCHEMA
from twinbook.replication.transport.link import Link


class ListedEncoder:
    """The encoder of `Listed`. What many clients are sent is encoded once."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.encode = functools.lru_cache(maxsize=8)(self._encode)
        self.with_own_accounts = functools.lru_cache(maxsize=16)(self._with_own_accounts)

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
    """The sender of the catalog to one client: all of it at first, and then its additions."""

    def __init__(self, encoder: ListedEncoder, link: Link, own: Collection[int] | None) -> None:
        """Send it now. With `own`, the client learns the names of those accounts alone."""
        self._encoder = encoder
        self._link = link
        self._tells_all = own is None
        self._instruments = self._accounts = 0
        if own is None:
            self.send_additions(always=True)
        else:
            self._instruments = len(encoder.catalog.instruments)
            payload = encoder.with_own_accounts(range(self._instruments), frozenset(own))
            link.send_encoded(Listed.kind, [payload])

    def send_additions(self, always: bool = False) -> None:
        """Send what has been listed or opened since the last call."""
        catalog = self._encoder.catalog
        instruments = range(self._instruments, len(catalog.instruments))
        accounts = range(self._accounts, len(catalog.accounts) * self._tells_all)
        if instruments or accounts or always:
            self._link.send_encoded(Listed.kind, [self._encoder.encode(instruments, accounts)])
            self._instruments, self._accounts = instruments.stop, accounts.stop
