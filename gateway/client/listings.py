"""A client's copy of one pair's catalog, kept up to date from the node's messages."""

from itertools import compress, count

from twinbook.engine.model.catalog import AssetPair, Catalog
from twinbook.engine.records import FIRST_RULES, UNKNOWN
from twinbook.replication.messages.client import Amended, Listed
from twinbook.replication.transport.handshake import Refusal


class Listings:
    """A catalog, and how much of it the present connection has been sent.

    The catalog runs ahead of a client's place, so the hash there does not vouch for it. Each new
    connection's catalog is therefore compared with what is known.
    """

    def __init__(self) -> None:
        self.catalog = Catalog()
        self._accounts_sent = 0

    def take_whole(
        self, listed: Listed, has_all_names: bool, amended: Amended | None = None
    ) -> None:
        """Take a new connection's catalog, or raise Refusal if it contradicts what is known."""
        instruments = self.catalog.instruments
        lacks_accounts = has_all_names and len(listed.accounts) < len(self.catalog.accounts)
        if lacks_accounts or instruments != listed.instruments[: len(instruments)]:
            raise _lost_history()
        amended = amended or Amended(FIRST_RULES, [])
        if not (self.catalog.delisted.issubset(amended.delisted) and self._has_funds_of(amended)):
            raise _lost_history()
        self._accounts_sent = 0
        additions = Listed(listed.instruments[len(instruments) :], listed.accounts)
        self.take_additions(additions, amended)

    def take_additions(self, listed: Listed, amended: Amended | None = None) -> None:
        """Take the instruments and accounts that follow those sent before, and any amendments."""
        catalog, first, names = self.catalog, self._accounts_sent, listed.accounts
        for instrument in listed.instruments:
            catalog.add_instrument(instrument)
        for number in compress(count(first), names):
            name = names[number - first]
            if (known := catalog.account_number(name)) != number:
                if known != UNKNOWN or any(catalog.accounts[number : number + 1]):
                    raise _lost_history()
                catalog.name_account(number, name)
        self._accounts_sent += len(names)
        if amended:
            catalog.rules_version = amended.rules_version
            for number in amended.delisted:
                catalog.delist(number)
            catalog.assets.update(amended.assets)
            catalog.funded |= {number: AssetPair(*pair) for number, *pair in amended.funded}

    def _has_funds_of(self, whole: Amended) -> bool:
        """Tell whether the assets and the funded instruments that are known are still so."""
        assets, funded = self.catalog.assets, self.catalog.funded
        is_same = list(assets.items()) == whole.assets[: len(assets)]
        return is_same and {(number, *pair) for number, pair in funded.items()} <= {*whole.funded}


def _lost_history() -> Refusal:
    return Refusal(
        "the venue has lost the end of its history, and with it instruments, accounts or assets"
        " whose numbers this client holds; connect afresh"
    )
