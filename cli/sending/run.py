"""One run of `twinbook send`: where it begins, and what it says and keeps if it is cut short."""

import logging
import shlex
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from twinbook.cli.orders import OrderFile
from twinbook.cli.output import EventPrinter
from twinbook.cli.sending.accounts import Needs, any_account, check_file
from twinbook.cli.sending.record import Progress, Record
from twinbook.cli.sending.sender import OutputError, Sender
from twinbook.cli.sending.signals import Abandoned
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.records import FIRST_RULES
from twinbook.gateway.client.checkpoint import Checkpoint
from twinbook.gateway.client.place import Place
from twinbook.gateway.client.resumable import ResumableClient
from twinbook.ops.venue import Venue
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.send")

DISMISS_TIMEOUT_S = 2.0

_BY_HAND = "see what ran with `twinbook replay`, and send the other rows as a new file"


def send_file(
    venue: Venue,
    orders: OrderFile,
    printer: EventPrinter,
    rate: float | None,
    resume: bool,
    **options: Any,
) -> None:
    """Send a file or the rest of it, and return when all is answered. Options are `Client`'s."""
    with ExitStack() as cleanup:
        if record := _open_record(venue, orders, resume):
            cleanup.enter_context(record)
        progress = Progress(orders.digest() if record else "", orders.options)
        if record and resume:
            progress = _progress_to_resume(venue, orders, record, progress)
            printer.append()
        elif record:
            _begin_afresh(orders, record, progress)
        if progress.is_finished:
            log.info("%s has been sent to its end, so there is nothing to resume", orders.name)
        else:
            _Run(venue, orders, record, progress).send(printer, rate, options)


class _Run:
    """The sending of what is left of a file, with its record if it has one."""

    def __init__(
        self, venue: Venue, orders: OrderFile, record: Record | None, progress: Progress
    ) -> None:
        self._venue = venue
        self._orders = orders
        self._record = record
        self._progress = progress
        self._earlier = progress.checkpoint

    def send(self, printer: EventPrinter, rate: float | None, options: dict[str, Any]) -> None:
        venue, orders, sender = self._venue, self._orders, None
        try:
            hidden = printer.on_terminal
            needs = check_file(venue, orders, hidden) if orders.rereadable else Needs([])
            accounts = needs.accounts
            if self._record:
                owner = self._progress.account or (accounts or any_account(venue))[0]
                accounts = list(dict.fromkeys([owner, *accounts]))
                cancels = options["cancel_on_disconnect_s"] is not None
                self._progress = self._progress._replace(account=owner, cancels=cancels)
            checkpoint = self._progress.checkpoint
            sender = Sender(venue, accounts, printer, rate, options, checkpoint, self._save)
            if needs.upgrade and sender.rules_version == FIRST_RULES:
                check_file(venue, orders, hidden, FIRST_RULES)  # which names the first such row
            sender.send_all(orders)
        except BaseException as error:
            if isinstance(error, Abandoned | OutputError):
                printer.abandon()
            self._stop(sender.client if sender else None, error)
            raise
        if self._record:  # first, since nothing can be resumed once the venue forgets the sender
            self._record.save(self._progress._replace(is_finished=True, checkpoint=None), True)
        if sender.client:
            sender.client.close()

    def _save(self, checkpoint: Checkpoint) -> None:
        is_first = self._progress.checkpoint is None
        self._progress = self._progress._replace(checkpoint=checkpoint)
        if self._record:
            replaced = self._record.progress
            self._record.save(self._progress, durably=is_first)
            if is_first and replaced and replaced.checkpoint:
                _dismiss(self._venue, replaced)

    def _stop(self, client: ResumableClient | None, error: BaseException) -> None:
        """Say what has run and how to go on, and keep the sender only if that needs it."""
        try:
            if checkpoint := self._progress.checkpoint:
                is_current = checkpoint is not self._earlier and not isinstance(error, Refusal)
                last_sent = client.last_sent if client and is_current else None
                log.error("%s", _describe(checkpoint, last_sent))
                log.error("%s", self._way_on(error))
            elif not isinstance(error, Exception):
                log.error("nothing was sent")
        finally:
            if client and self._record and self._progress.checkpoint:
                self._record.save(self._progress, durably=True)
                client.suspend()
            elif client:
                client.close()

    def _way_on(self, error: BaseException) -> str:
        if self._record is None:
            return f"{self._orders.name} cannot be resumed; to go on, {_BY_HAND}"
        if isinstance(error, Refusal):
            return f"if the venue refuses --resume and the cause cannot be mended, {_BY_HAND}"
        return f"to finish {self._orders.name}, run the same command with --resume"


def _describe(checkpoint: Checkpoint, last_sent: int | None) -> str:
    """Name every request whose events have not been printed. The last sent may be unknown."""
    if last_sent is None:
        return f"request {checkpoint.first_unanswered} and any later one may have run"
    first, last = checkpoint.first_unanswered, max(last_sent, checkpoint.last_request)
    count = checkpoint.unanswered + last - checkpoint.last_request
    if not count:
        return f"stopped after request {last}; all that was sent has run and been printed"
    some = f"{count} of the " * (count <= last - first)
    return f"{some}requests {first} to {last} were sent but not answered, and may have run"


def _open_record(venue: Venue, orders: OrderFile, resume: bool) -> Record | None:
    """Only `--resume` needs a record, so a plain run goes on without one."""
    if not orders.rereadable:
        if resume:
            raise InputError(f"{orders.name} cannot be resumed, as it is not a file; {_BY_HAND}")
        return None
    try:
        return Record.of(Path(orders.name), venue.settings.id.bytes)
    except BlockingIOError:
        cause, remedy = f"another process is sending {orders.name}", "wait for it, or stop it"
    except OSError as error:
        cause = f"no record of progress can be kept ({error})"
        remedy = "set TWINBOOK_STATE to a writable folder"
    if resume:
        raise TwinbookError(f"{cause}; {remedy}")
    log.warning("%s, so --resume cannot finish this run; next time, %s", cause, remedy)
    return None


def _progress_to_resume(venue: Venue, orders: OrderFile, record: Record, now: Progress) -> Progress:
    name, earlier = orders.name, record.progress
    if earlier is None:
        raise InputError(
            f"{record.folder.parent} has no record that {name} was sent to this venue. If it was,"
            f" resume with the same path, user and host, or {_BY_HAND}. If not, leave out --resume"
        )
    if earlier.digest != now.digest:
        raise InputError(
            f"{name} has changed since it was sent, so it cannot be resumed. Put it back as it was,"
            f" or {_BY_HAND}. Without --resume, all of it is sent"
        )
    if earlier.checkpoint is None:
        return earlier if earlier.is_finished else now
    if earlier.options != now.options:
        read = f"with {earlier.options}" if earlier.options else f"without {now.options}"
        raise InputError(f"{name} was sent {read}, and must be resumed in the same way")
    if not _has_same_partitions(venue, earlier.checkpoint):
        raise InputError(
            f"{name} was sent to the partitions {', '.join(earlier.checkpoint.senders)};"
            " resume it with a venue.toml that has just those"
        )
    return earlier


def _begin_afresh(orders: OrderFile, record: Record, progress: Progress) -> None:
    """A sending that was cut short stays resumable until this one is about to send."""
    if record.progress and (checkpoint := record.progress.checkpoint):
        log.warning(
            "the last sending of %s was cut short after about %d commands, and this run sends them"
            " again. `twinbook send %s --resume` finishes a file without repeating any",
            orders.name,
            checkpoint.last_request,
            shlex.quote(orders.name),
        )
    else:
        record.save(progress)


def _dismiss(venue: Venue, replaced: Progress) -> None:
    """Have the venue forget the senders of a sending that can no longer be resumed."""
    if replaced.checkpoint and _has_same_partitions(venue, replaced.checkpoint):
        senders = {
            name: state._replace(place=Place())
            for name, state in replaced.checkpoint.senders.items()
        }
        with suppress(TwinbookError):
            venue.client(
                ResumableClient,
                [replaced.account],
                checkpoint=replaced.checkpoint._replace(senders=senders),
                cancel_on_disconnect_s=0 if replaced.cancels else None,
                timeout_s=DISMISS_TIMEOUT_S,
            ).close()


def _has_same_partitions(venue: Venue, checkpoint: Checkpoint) -> bool:
    return checkpoint.senders.keys() == {each.partition for each in venue.settings.partitions}
