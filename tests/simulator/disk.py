"""A host's storage: it can fail, stop the process between any two writes, and lose power."""

import pickle
from collections import defaultdict

from twinbook.journal.disk import DiskError, SyncError
from twinbook.journal.frames import frame_at
from twinbook.snapshot import encoding
from twinbook.snapshot.encoding import SnapshotDamage

MIN_FREE_BYTES = 1000
AMPLE_BYTES = 10 * MIN_FREE_BYTES


class Crash(BaseException):
    """The process dies at this very point."""


class Misuse(BaseException):
    """A failed assertion that a node cannot take for a failed snapshot, and carry on."""


class Drive:
    """`on_frame(frame, durable)` hears of each frame when it is written, and when it is synced."""

    def __init__(self, clock, on_frame):
        self.clock = clock
        self.on_frame = on_frame
        self.free_bytes = AMPLE_BYTES
        self.trap = None  # [operations to let through, what to raise]
        self.wipe()

    def wipe(self):
        self.folders = defaultdict(lambda: Folder(self))
        self.root, self.journal = self.folders[""], self.folders["journal"]
        self.snapshots = Snapshots(self)

    def copy(self):
        """Return all that a copy of the data folder would hold."""
        files = {
            name: {each: bytes(file.view) for each, file in folder.files.items()}
            for name, folder in self.folders.items()
        }
        return files, dict(self.snapshots.kept)

    def put_back(self, copy):
        files, snapshots = copy
        self.wipe()
        for name, contents in files.items():
            self.folders[name].files = {each: File(self, data) for each, data in contents.items()}
        self.snapshots.kept = dict(snapshots)

    def operate(self, error=DiskError):
        if self.trap:
            self.trap[0] -= 1
            if self.trap[0] < 0:
                kind, self.trap = self.trap[1], None
                raise Crash if kind is Crash else error("the simulated disk failed")

    def lose_power(self, in_order):
        for folder in self.folders.values():
            for file in folder.files.values():
                file.lose_power(in_order)


class File:
    def __init__(self, drive, content):
        self._drive = drive
        self._durable = bytearray(content)
        self._unsynced = []
        self.view = memoryview(bytearray(content))

    def write(self, offset, data):
        self._drive.operate()
        data = bytes(data)
        self.view[offset : offset + len(data)] = data
        frame = frame_at(memoryview(data), 0)
        self._unsynced.append((offset, data, frame))
        if frame:
            self._drive.on_frame(frame, False)

    def sync(self):
        self._drive.operate(SyncError)
        for offset, data, frame in self._unsynced:
            self._durable[offset : offset + len(data)] = data
            if frame:
                self._drive.on_frame(frame, True)
        self._unsynced.clear()

    def lose_power(self, in_order):
        """Keep some of the unsynced writes, and tear one."""
        random = self._drive.clock.random
        if not in_order:
            random.shuffle(self._unsynced)
        kept = self._unsynced[: random.randint(0, len(self._unsynced))]
        for number, (offset, data, frame) in enumerate(kept, 1):
            size = random.randint(0, len(data)) if number == len(kept) else len(data)
            self._durable[offset : offset + size] = data[:size]
            if frame and not any(data[size:]):
                self._drive.on_frame(frame, True)
        self._unsynced.clear()
        self.view = memoryview(bytearray(self._durable))


class Folder:
    def __init__(self, drive):
        self._drive = drive
        self.files = {}
        self.aside = []

    def names(self):
        return sorted(self.files)

    def open(self, name, writable=False):
        file = self.files.get(name)
        if file and writable:
            file.sync()
        return file

    def create(self, name, size, start):
        self._drive.operate()
        self.files[name] = File(self._drive, bytes(start).ljust(size, b"\0"))

    def remove(self, name):
        self._drive.operate()
        self.files.pop(name, None)

    def beside(self, name):
        return self._drive.folders[name]

    def set_aside(self, name, label):
        self._drive.operate()
        self.aside.append((label, name, bytes(self.files.pop(name).view)))

    def save_aside(self, name, label, data):
        self._drive.operate()
        self.aside.append((label, name, bytes(data)))


class Snapshots:
    def __init__(self, drive):
        self._drive = drive
        self.kept = {}

    def seqs(self):
        return sorted(self.kept)

    def header(self, seq):
        return encoding.decode_header(self._items(seq).get)

    def check(self, seq):
        return encoding.check(self._items(seq).get)

    def load(self, seq, book):
        return encoding.load(self._items(seq).get, book)

    def write(self, snapshot):
        self._keep(snapshot.seq, dict(snapshot.items))

    def export(self, seq):
        return pickle.dumps(self._items(seq))

    def install(self, seq, exported):
        self._keep(seq, pickle.loads(exported))

    def _items(self, seq):
        if seq not in self.kept:
            raise SnapshotDamage(f"there is no snapshot at {seq}")
        return self.kept[seq]

    def _keep(self, seq, items):
        self._drive.operate()
        if seq in self.kept:
            raise Misuse("a snapshot is written twice")
        self.kept[seq] = items

    def remove(self, seq):
        self._drive.operate()
        del self.kept[seq]

    def set_aside(self, seq, label):
        self.remove(seq)
