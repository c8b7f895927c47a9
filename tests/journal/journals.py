"""Journals and data folders on real files, written as a node writes them."""

import numpy as np

from tests.engine.venues import batch
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import ABSENT, Action
from twinbook.journal import frames
from twinbook.journal.cursor import Cursor
from twinbook.journal.digests import DigestWriter
from twinbook.journal.writer import Journal
from twinbook.snapshot.capture import capture_snapshot
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore

VENUE = bytes(range(16))
SEGMENT_BYTES = 4096
FRAME_BYTES = 160  # of one command
DAWN = 1_800_000_000 * 10**9  # 2027-01-15T08:00:00Z
SECOND = 10**9


def open_journal(disk, segment_bytes=SEGMENT_BYTES, venue=VENUE):
    return Journal(disk, venue, segment_bytes, "test")


def write(journal, ids, epoch=1):
    """Append and sync one frame for each id, or list of ids."""
    for each in ids:
        journal.append(frames.sequence(journal.tip, epoch, 0, [batch(id=each, tif=1)]))
    journal.syncer()()


def read_ids(disk):
    return [each for frame in Cursor(disk) for each in frame.commands["id"].tolist()]


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def flip(path, offset, mask=0x10):
    overwrite(path, offset, bytes([path.read_bytes()[offset] ^ mask]))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def random_flow(count, seed=0, first_id=1):
    """Orders of two accounts on two instruments, with cancels and modifies of recent ones."""
    random = np.random.default_rng(seed)
    action = random.choice([Action.NEW, Action.CANCEL, Action.MODIFY], count, p=[0.5, 0.4, 0.1])
    ids = first_id + np.arange(count)
    ids = np.where(action == Action.NEW, ids, np.maximum(1, ids - random.integers(1, 40, count)))
    side = 1 + ids % 2
    return batch(
        action=action,
        id=ids,
        side=side,
        instrument=ids // 2 % 2,
        account=ids // 4 % 2,
        price=np.where(
            action == Action.CANCEL, ABSENT, 9994 + 4 * side + random.integers(-4, 5, count)
        ),
        qty=np.where(action == Action.CANCEL, ABSENT, random.integers(1, 20, count)),
    )


class Recorder:
    """A stand-in node that journals and matches commands a second apart, and keeps the events."""

    def __init__(self, path, segment_bytes=2**16, venue=VENUE):
        self.path = path
        self.folder = DataFolder(path)
        self.journal = open_journal(self.folder.journal, segment_bytes, venue)
        self.machine, cursor = restore(self.folder.journal, self.folder.snapshots, "pin")
        for frame in cursor:
            self.machine.apply(frame)
        self.digests = DigestWriter(self.folder.journal, venue, self.seq, segment_bytes // 4)
        self.events = []
        if not self.seq:
            listings = [Instrument.of("ACME", "0.01"), Instrument.of("BOLT", "0.25")]
            self.run(
                commands.begin_epoch(1),
                *(commands.list_instrument(*each) for each in enumerate(listings)),
                *(commands.open_account(*each) for each in enumerate(["ann", "bob"])),
            )

    @property
    def seq(self):
        return self.machine.position.seq

    @property
    def state_hash(self):
        return self.machine.matcher.image().state_hash()

    def run(self, *batches):
        time = max(DAWN, self.machine.matcher.time + SECOND)
        frame = frames.sequence(self.journal.tip, 1, time, list(batches))
        self.journal.append(frame)
        self.events.append(self.machine.apply(frame).copy())
        self.digests.record(self.events[-1], frame.last_seq)

    def order(self, action, id, side=None, qty=None, price=None, **fields):
        fields |= {"side": side, "qty": qty, "price": price}
        catalog = self.machine.matcher.catalog
        self.run(commands.order_command(catalog, Action[action.upper()], id, **fields))

    def trade(self, count, frame_commands=50, seed=0):
        flow = random_flow(count, seed, self.seq)
        for start in range(0, count, frame_commands):
            self.run(flow[start : start + frame_commands])

    def snapshot(self):
        self.folder.snapshots.write(capture_snapshot(self.machine)())
        return self.seq
