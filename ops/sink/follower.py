"""The loop that follows one partition into the database, through outages of either.

After any failure it starts again from the place that the database holds. It therefore never needs
to know whether its last commit succeeded.
"""

import logging
import math
import threading
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import UUID

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.gateway.client.blocking import Client
from twinbook.gateway.client.place import Place
from twinbook.ops.sink.database import (
    Database,
    DatabaseError,
    describe,
    is_outage,
    is_refused_logon,
)
from twinbook.ops.sink.rows import RowMaker
from twinbook.ops.sink.writer import COMMIT_S, Writer
from twinbook.ops.venue import Venue
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.sink")

RETRY_S = 0.5

# A node's refusal has only words.
_PRUNED = "no longer holds the events"
_OTHER_HISTORY = "history does not hold"


@dataclass(frozen=True, repr=False)
class Job:
    """What a sink is asked to do. It holds two secrets."""

    venue: UUID
    conninfo: str
    key: str
    once: bool = False  # stop on reaching the present
    backup: Path | None = None  # for what the primary has pruned
    skip_pruned: bool = False


class _FrameClient(Client):
    """A client of one partition that also tells where its last whole frame ended."""

    @property
    def frame_end(self) -> Place:
        """The last place with a hash. `receive` has returned all events up to there."""
        return self._session.pairs[0].frame_end


class Follower:
    """One partition's part of the sink."""

    def __init__(self, job: Job, partition: Venue, stopping: threading.Event) -> None:
        self._job = job
        self._partition = partition
        self._name = partition.settings.partition
        self._stopping = stopping
        self._has_connected = False
        self._last_note = ""

    def run(self) -> None:
        """Follow until told to stop, or raise the reason why it cannot go on."""
        while not self._stopping.is_set():
            try:
                with closing(Database(self._job.conninfo, self._name)) as database:
                    self._has_connected = True
                    database.prepare(self._job.venue)
                    if self._lock(database):
                        self._follow(database)
                    return
            except Refusal as refusal:
                raise self._explain(refusal, database.place) from None
            except DatabaseError as error:
                if not self._has_connected and is_refused_logon(error):
                    raise InputError(f"the database refuses: {describe(error)}") from None
                if not is_outage(error):
                    raise TwinbookError(f"the database refuses: {describe(error)}") from None
                self._note(logging.WARNING, f"waiting for the database ({describe(error)})")
                self._stopping.wait(RETRY_S)

    def _lock(self, database: Database) -> bool:
        while not database.try_lock():
            self._note(logging.WARNING, "waiting for another sink, which is writing this partition")
            if self._stopping.wait(RETRY_S):
                return False
        return True

    def _follow(self, database: Database) -> None:
        start, goal = database.place, self._present_seq() if self._job.once else math.inf
        while not self._stopping.is_set():
            try:
                self._stream(database, start, goal)
                return
            except Refusal as refusal:
                database.roll_back()
                start = self._start_after(refusal, database, start)

    def _start_after(self, refusal: Refusal, database: Database, tried: Place) -> Place:
        """Return where a new client may be served, or raise the reason why none can be."""
        if database.place.seq > tried.seq:  # its sender may only have lapsed
            return database.place
        if _PRUNED in str(refusal) and self._backfill(database):
            return database.place
        if _PRUNED in str(refusal) and self._job.skip_pruned:
            present = self._present_seq()
            database.write_gap(present)
            missed = f"commands {database.place.seq + 1} to {present}"
            self._note(logging.WARNING, f"the journal is pruned; skipping {missed}")
            return Place(present)
        raise refusal

    def _stream(self, database: Database, start: Place, goal: float) -> None:
        with self._connect(after=start.seq, after_hash=start.hash) as client:
            writer = Writer(database, RowMaker(self._name, client.catalog), start.seq)
            epoch = 0  # of the primary that it follows
            while not self._stopping.is_set():
                if client.connected and client.epoch != epoch:
                    epoch, seq = client.epoch, database.place.seq
                    self._note(logging.INFO, f"following epoch {epoch}, written through {seq}")
                elif epoch and not client.connected:
                    epoch = 0
                    self._note(logging.WARNING, f"waiting for the venue ({client.trouble})")
                writer.take(client.receive(COMMIT_S), client.frame_end)
                # A first commit shows that the primary has accepted the place's hash.
                if database.place.seq > start.seq and database.place.seq >= goal:
                    self._note(logging.INFO, f"current, written through {database.place.seq}")
                    return

    def _backfill(self, database: Database) -> bool:
        """Go on from the backup, if there is one, and return whether that moved the place."""
        before = database.place
        if backup := self._job.backup:
            from twinbook.ops.sink.backfill import backfill  # which loads the engine

            self._note(logging.INFO, f"reading the commands after {before.seq} from {backup}")
            backfill(database, self._partition.settings, backup, self._stopping)
        return database.place != before

    def _present_seq(self) -> int:
        with self._connect() as probe:
            return probe.seq

    def _connect(self, **place: Any) -> _FrameClient:
        terms = {"read_only_key": self._job.key, "whole_commands": False, "timeout_s": math.inf}
        return self._partition.client(_FrameClient, [], **terms, **place)

    def _explain(self, refusal: Refusal, place: Place) -> TwinbookError:
        title = self._partition.title
        if _PRUNED in str(refusal):
            return TwinbookError(
                f"the database needs the commands after {place.seq}, but {title} has pruned its"
                f" journal: {refusal}. Name a backup that has them with --backup, or give"
                " --skip-pruned to go on from the present and leave a gap in the tables"
            )
        if _OTHER_HISTORY in str(refusal):
            return TwinbookError(
                f"the database holds another history than {title}, which lacks the database's"
                f" command {place.seq}. Was a node promoted by force, or restored from a backup?"
                " Keep these tables, and start the sink on an empty database or schema"
            )
        reason = str(refusal).replace("the key for the operator", "the read-only key")
        return TwinbookError(f"{title} refuses the sink: {reason}")

    def _note(self, level: int, text: str) -> None:
        """Log a line, unless it repeats the last."""
        if text != self._last_note:
            self._last_note = text
            log.log(level, "%s: %s", self._name, text)
