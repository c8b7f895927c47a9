"""The base of the blocking client and the asyncio client."""

import logging
import ssl
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from twinbook.engine.errors import Unavailable
from twinbook.engine.model.batches import join_events
from twinbook.engine.model.catalog import Catalog, check_text
from twinbook.engine.model.commands import OrderId, order_command
from twinbook.engine.model.events import Event, decode_events
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows
from twinbook.gateway.client.lookups import Lookup
from twinbook.gateway.client.partitioned.catalog import MergedCatalog
from twinbook.gateway.client.partitioned.session import Configured, PartitionedSession
from twinbook.gateway.client.place import format_places, parse_places
from twinbook.gateway.client.routing import MAIN
from twinbook.gateway.client.session import Session
from twinbook.replication.messages.client import NEVER
from twinbook.replication.messages.queries import Subject
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.driver import TICK_S, Driver
from twinbook.replication.transport.handshake import Authority, Credential

log = logging.getLogger("twinbook.client")

COMPLAIN_AFTER_S = 2.0
GOODBYE_TIMEOUT_S = 1.0


Awaited = Callable[[], list[Session]]
"""Returns the partitions that a call still waits for."""


class Pair(NamedTuple):
    """One partition."""

    name: str
    nodes: Mapping[str, str]  # addresses, by name
    venue: bytes | None = None


Nodes = Sequence[str] | Mapping[str, str] | Mapping[str, Sequence[str]] | Sequence[Pair]


class ProgressTimeout:
    """The timeout of one wait, which runs from the last sign of progress."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._progress: list[tuple[int, int]] | None = None
        self._since = 0.0
        self._next_check = 0.0
        self._complained = False

    def check(self, awaited: list[Session]) -> None:
        """Raise Unavailable if it is time to give up."""
        if (now := time.monotonic()) < self._next_check:
            return
        self._next_check = now + TICK_S
        mark = [(each.answered, each.deliveries) for each in awaited]
        if mark != self._progress:
            self._progress, self._since = mark, now
        elif now - self._since > self._timeout_s:
            raise Unavailable(f"no answer in {self._timeout_s:g} s ({_trouble(awaited)})")
        elif now - self._since > COMPLAIN_AFTER_S and not self._complained:
            self._complained = True
            log.warning("waiting for the venue (%s)", _trouble(awaited))


def _trouble(sessions: list[Session]) -> str:
    return "; ".join(each.trouble for each in sessions)


def _pairs_in(nodes: Nodes, venue: bytes | None) -> list[Pair]:
    named: dict[str, str] = {}
    pairs = []
    for key in nodes:
        if isinstance(key, Pair):
            pairs.append(key)
        elif isinstance(value := nodes[key] if isinstance(nodes, Mapping) else key, str):
            named[key] = value
        else:
            pairs.append(Pair(key, {address: address for address in value}))
    if named and pairs:
        raise ValueError("give the nodes of one pair, or else a list of them for each partition")
    return pairs or [Pair(MAIN, named, venue)]


class BaseClient:
    """All of a client but the way that it waits."""

    _partitioned = PartitionedSession

    def __init__(
        self,
        nodes: Nodes,
        keys: Mapping[str, str],
        *,
        operator_key: str | None = None,
        read_only_key: str | None = None,
        sender: str = "",
        after: int | str | None = None,
        after_hash: bytes = b"",
        cancel_on_disconnect_s: float | None = None,
        timeout_s: float = 30.0,
        tls: ssl.SSLContext | None = None,
        venue: bytes | None = None,
        written: Configured = (),
        catalog: Catalog | None = None,
        whole_commands: bool = True,
    ) -> None:
        """Connect to the nodes, each "HOST:PORT", with a key for each account.

        The first account is the default. For several partitions, map each one's name to its nodes.
        `sender` names the stream of requests, so that a later client can go on with it. `after`
        asks for the events after a `place` or a sequence number, however old; `after_hash` checks
        that the history there is the one that was seen. `cancel_on_disconnect_s` has this
        client's orders cancelled once it has been away that long, or when it closes.
        Across partitions, `written` lets it begin while some are down, and `catalog` is an earlier
        client's, whose numbers it is to keep. Without `whole_commands`, events are returned as they
        come, so a command of any size needs little memory, but `receive` may end inside one.
        """
        pairs = _pairs_in(nodes, venue)
        credentials = [Credential(Authority.ACCOUNT, name, key) for name, key in keys.items()]
        if operator_key is not None:
            credentials.append(Credential(Authority.OPERATOR, "", operator_key))
        if read_only_key is not None:
            if credentials:
                raise ValueError("a read-only key must be a client's only key; name no accounts")
            credentials.append(Credential(Authority.OPERATOR, "", read_only_key))
        if not all(pair.nodes for pair in pairs) or not credentials:
            raise ValueError("a client needs at least one node and one key")
        if (cancel_on_disconnect_s or 0) < 0:
            raise ValueError("`cancel_on_disconnect_s` may not be negative")
        self.partitions = [pair.name for pair in pairs]
        places = parse_places(after, after_hash, self.partitions)
        self._account = next(iter(keys), None)
        self._is_read_only = read_only_key is not None
        self.timeout_s = timeout_s
        self._whole_commands = whole_commands
        self._added_accounts: list[str] = []  # until the catalog names them
        self._failure: Exception | None = None
        self._closed = False
        addresses = {name: Address.parse(at) for pair in pairs for name, at in pair.nodes.items()}
        sender = sender and check_text(sender, "a sender's name")
        self._driver = Driver(addresses, tls)
        sessions = {
            pair.name: Session(
                self._driver.env,
                list(pair.nodes),
                credentials,
                venue=pair.venue,
                name=sender,
                after=place.seq,
                after_hash=place.hash,
                cancel_after_ms=NEVER
                if cancel_on_disconnect_s is None
                else round(cancel_on_disconnect_s * 1000),
                whole_commands=whole_commands,
                takes_blank_names=True,
            )
            for pair, place in zip(pairs, places, strict=True)
        }
        numbers = catalog if isinstance(catalog, MergedCatalog) else None
        self._session = (
            self._partitioned(self._driver.env, sessions, written, numbers)
            if len(pairs) > 1
            else sessions[pairs[0].name]
        )
        self._begin()

    def __repr__(self) -> str:
        keys = "read-only" if self._is_read_only else f"account={self._account!r}"
        if self._account is None and not self._is_read_only:
            keys = "operator"
        state = "serving" if self.serving else "halted" if self.connected else "not connected"
        if self.connected and not self.serving and len(self.partitions) > 1:
            state = "partly serving"
        if self._closed:
            state = "closed"
        return (
            f"<{type(self).__name__} {keys} partitions={self.partitions} {state}"
            f" epoch={self.epoch} seq={self.seq} unanswered={self.unanswered}>"
        )

    @property
    def catalog(self) -> Catalog:
        """The venue's instruments and accounts, whose numbers batches use."""
        return self._session.catalog

    @property
    def connected(self) -> bool:
        """Whether a primary, of any partition, was serving this client when it last looked."""
        return self._session.connected

    @property
    def serving(self) -> bool:
        """Whether every partition was trading, and not down or halted for want of its standby."""
        return self._session.serving

    @property
    def place(self) -> str:
        """All events up to here have been returned. Give it as `after` to go on later."""
        return format_places(dict(zip(self.partitions, self._session.places(), strict=True)))

    @property
    def seq(self) -> int:
        """All events through this command have been returned. Across partitions it is their sum."""
        first, *others = self._session.places()
        return sum(max(0, each.seq) for each in (first, *others)) if others else first.seq

    @property
    def last_request(self) -> int:
        """The number of the last command sent."""
        return self._session.last_request

    @property
    def unanswered(self) -> int:
        """How many commands have been sent whose events have not yet come."""
        return self._session.unanswered

    @property
    def first_unanswered(self) -> int:
        """The number of the oldest of those; with none, that of the next command."""
        return self._session.first_unanswered

    @property
    def seq_hash(self) -> bytes:
        """The history's hash at `seq`, to give as `after_hash`; empty where it is not known."""
        first, *others = self._session.places()
        return b"" if others else first.hash

    @property
    def sender(self) -> int:
        """The number that events carry if this client's commands caused them."""
        return self._session.sender

    @property
    def epoch(self) -> int:
        """The epoch of the primary last heard from. It rises whenever the primary changes."""
        return self._session.epoch

    @property
    def trouble(self) -> str:
        """What each node last said, for when nothing is happening."""
        return self._session.trouble

    def decode(self, events: Rows) -> list[Event]:
        """Turn records into objects."""
        return decode_events(events, self.catalog)

    def add_key(self, account: str, key: str) -> None:
        """Trade for one more account from now on."""
        self.add_keys({account: key})

    def add_keys(self, keys: Mapping[str, str]) -> None:
        """Trade for more accounts from now on. It takes a new logon, which brings their numbers."""
        for account, key in keys.items():
            self._session.add_credential(Credential(Authority.ACCOUNT, account, key))
        self._added_accounts += keys

    def _begin(self) -> None:
        """Finish construction."""

    def _command(self, action: Action, id: OrderId, fields: dict[str, Any]) -> Rows:
        self._require_trading_key()
        fields["account"] = fields.get("account") or self._account
        return order_command(self._session.catalog, action, id, **fields)

    def _look_up(
        self,
        subject: Subject,
        symbol: str | None,
        account: str | None = None,
        levels: int = 0,
        ref: str = "",
    ) -> Lookup:
        self._require_open()
        sessions = dict(zip(self.partitions, self._session.pairs, strict=True))
        return Lookup(self.catalog, sessions, subject, symbol, account, levels, ref)

    def _unless(self, is_done: bool) -> list[Session]:
        return [] if is_done else self._session.pairs

    def _owing_names(self) -> list[Session]:
        named = self._session.catalog.named_accounts()
        self._added_accounts = [name for name in self._added_accounts if name not in named]
        return self._unless(not self._added_accounts)

    def _owing_more_than(self, unanswered: int) -> list[Session]:
        return self._session.owing(0, self.last_request) if self.unanswered > unanswered else []

    def _take_inbox(self) -> Rows:
        inbox = self._session.inbox
        events = join_events(inbox)
        inbox.clear()
        return events

    def _turn(self, timeout_s: float, spin_s: float = 0.0) -> None:
        if self._closed or self._failure:
            self._require_open()
        self._driver.turn(timeout_s, spin_s)
        self._session.step()

    def _require_trading_key(self) -> None:
        if self._is_read_only:
            raise ValueError("a read-only key cannot send commands")

    def _require_open(self) -> None:
        if self._failure:
            raise self._failure
        if self._closed:
            raise ValueError("the client is closed")
