"""The operator's requests that the primary turns into commands: the upgrade, and senders."""

from collections.abc import Callable

from twinbook.replication.messages.admin import (
    AskSenders,
    Done,
    DropSenders,
    SenderInfo,
    SenderList,
    Upgrade,
)
from twinbook.replication.roles.primary import Primary
from twinbook.replication.sequencer.senders import Sender, Senders
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import Refusal, Refused
from twinbook.replication.transport.link import Link

SENDERS_PER_MESSAGE = 1000

Change = Upgrade | AskSenders | DropSenders


class AdminChanges:
    """The handler of those requests on one primary. It answers once its commands are released."""

    def __init__(self, env: Environment, primary: Primary, senders: Senders) -> None:
        self._env = env
        self._primary = primary
        self._senders = senders
        self._waiting: list[tuple[Callable[[], bool], Link]] = []

    def handle(self, message: Change, link: Link) -> None:
        """Answer a request, now or later, or raise Refusal."""
        primary = self._primary
        if isinstance(message, AskSenders):
            found = self._senders.following(message.after, SENDERS_PER_MESSAGE)
            link.send(SenderList(list(map(self._describe, found))))
        elif isinstance(message, Upgrade):
            seq = primary.upgrade(message.alone)
            self._waiting.append((lambda: primary.released >= seq, link))
        else:
            dropped = self._drop(message)
            self._waiting.append((lambda: all(map(self._is_closed, dropped)), link))

    def step(self) -> None:
        """Answer the requests whose commands have been released."""
        waiting, self._waiting = self._waiting, []
        for is_done, link in waiting:
            if is_done():
                link.send(Done(self._primary.released))
            elif not link.ended:
                self._waiting.append((is_done, link))

    def close(self) -> None:
        """Stop, as the node is no longer the primary."""
        for _, link in self._waiting:
            link.send(Refused("the primary changed meanwhile, so run the command again"))

    def _drop(self, request: DropSenders) -> list[Sender]:
        if self._primary.halted:
            raise Refusal(self._primary.note)
        dropped = []
        for wanted in request.senders:
            sender = self._senders.numbered(wanted.number)
            if sender and sender.token == wanted.token and (wanted.connected or not sender.link):
                self._senders.drop(sender)
                dropped.append(sender)
        return dropped

    def _is_closed(self, sender: Sender) -> bool:
        return 0 < sender.closed_at <= self._primary.released

    def _describe(self, sender: Sender) -> SenderInfo:
        names = self._primary.journaled.catalog.accounts
        return SenderInfo(
            number=sender.number,
            token=sender.token,
            account=names[sender.account] if sender.account >= 0 else "",
            name=sender.name,
            last_request=sender.last_request,
            cancel_after_ms=sender.cancel_after_ms,
            connected=sender.link is not None,
            away_s=0.0 if sender.link else self._env.now - sender.away_since,
        )
