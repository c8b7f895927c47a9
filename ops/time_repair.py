"""The repair of a venue whose time is far ahead: a new data folder, with the time set back.

No command can set the time back, so the new journal begins at the old one's end, from a snapshot
that differs only in its times. The old folder keeps the history up to there.
"""

import shutil
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.engine.matcher import DEFAULT_BOOK, Matcher
from twinbook.engine.model.times import DAY, MINUTE
from twinbook.engine.records import NEVER
from twinbook.journal.disk import UNFINISHED, disk_errors, sync_folder, write_durably
from twinbook.journal.writer import begin_journal
from twinbook.ops.audit.folders import require_unused
from twinbook.ops.host.locks import locked
from twinbook.replication.failover import clock
from twinbook.snapshot.capture import capture_snapshot
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore
from twinbook.snapshot.state_machine import StateMachine

FIRST_SEGMENT_BYTES = 2**20


def repair_time(
    source: DataFolder, target: Path, now: int, book: str = DEFAULT_BOOK
) -> tuple[int, int]:
    """Make `target` of a stopped node's data. Return its last command, and the step back."""
    require_unused(target)
    with locked(source.path, "node"):
        machine, cursor = restore(source.journal, source.snapshots, book)
        for frame in cursor:
            machine.begin(frame)
            while machine.frame:
                machine.step()
        if (step := machine.matcher.time - now) <= 0:
            raise InputError(f"the venue's time in {source.path} is not ahead of this host's clock")
        set_time_back(machine.matcher, now)
        _write_folder(machine, source.path, target.resolve())
    return machine.position.seq, step


def set_time_back(matcher: Matcher, now: int) -> None:
    """Move the stored times of a matcher, which is then fit only for a snapshot.

    A halt or an auction keeps the time that it had left. The first command brings each instrument
    to the phase that its schedule gives. A price band's average begins afresh.
    """
    venue, arrays = matcher.state.row("venue"), matcher.state.arrays
    step, instruments = matcher.time - now, arrays["instruments"][: venue["instruments"]]
    midnight = now - (now + int(venue["utc_offset"]) * MINUTE) % DAY + DAY
    venue["time"], venue["halted_until"] = now, max(0, int(venue["halted_until"]) - step)
    arrays["periods"][:] = 0
    for instrument in instruments:
        timers = {
            "phase_due": instrument["phase_due"] - step,
            "schedule_due": now if instrument["days"] else midnight,
            "imbalance_due": now,
            "average_due": NEVER,
        }
        for name, due in timers.items():
            if instrument[name] != NEVER:
                instrument[name] = due


def _write_folder(machine: StateMachine, source: Path, target: Path) -> None:
    """The node keeps its identity, as the new folder holds every command that the old one did."""
    draft = DataFolder(target.with_name(target.name + UNFINISHED))
    shutil.rmtree(draft.path, ignore_errors=True)
    with disk_errors("write", draft.path):
        draft.snapshots.write(capture_snapshot(machine))
        begin_journal(draft.journal, machine.venue, machine.position, FIRST_SEGMENT_BYTES)
        for path in source.iterdir():
            if path.is_file() and path.name not in ("lock", clock.FILE_NAME):
                write_durably(draft.path / path.name, path.read_bytes())
        draft.path.replace(target)
        sync_folder(target.parent)
