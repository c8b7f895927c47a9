"""The drills with a replica: the loss of the pair's site, and the replacement of a node."""

import shutil
import time

from twinbook.engine.errors import TwinbookError
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import SET_ASIDE
from twinbook.ops.audit.folders import data_folder
from twinbook.ops.drill.fault_injector import FaultInjector
from twinbook.ops.harness.reconciliation import Fingerprints
from twinbook.ops.settings.venue import FileWitnessSettings
from twinbook.replication.messages.admin import Status
from twinbook.snapshot.data_folder import DataFolder


def lose_site(injector: FaultInjector, primary: str, standby: str) -> None:
    """Lose both nodes, promote a replica that is behind, and bring the old nodes back."""
    pair, replica = injector.pair, _following_replica(injector, primary, standby)
    injector.note(f"kill -9 {replica}, so that it falls behind")
    pair.kill(replica)
    injector.trade()
    old_load = injector.load
    old_load.finish()
    _destroy_site(injector, primary, standby)
    injector.restart(replica)
    end = pair.wait_for_status(replica, lambda now: now.role == "replica", "to start").journal_seq
    injector.expect_refusal(replica)
    began = time.monotonic()
    pair.venue.promote(replica, force=True)
    injector.expect_primary(replica)
    injector.start_load()
    injector.trade()
    injector.report.pauses_ms.append(1000 * (injector.load.first_answer_at - began))

    injector.restart(primary, standby)
    for name in (primary, standby):
        pair.wait_for_status(name, _is_following, "to follow as a replica")
    injector.note(f"{primary} and {standby} are replicas now")
    label = max((pair.folder / primary / SET_ASIDE).glob("*-overruled"))
    if (parting := Cursor(DataFolder(label).journal).seq) != end:
        raise TwinbookError(f"{primary} set aside what follows command {parting}, and not {end}")
    injector.note(f"comparing what {primary} kept and set aside with what the first client saw")
    given_up = data_folder(label)
    old_history = Fingerprints.of_journal(given_up, after=old_load.began_after)
    injector.report.add_reconciliation(old_load.fingerprints.reconcile(old_history))
    injector.report.set_aside += old_load.client.seq - end
    _set_standby(injector, primary)


def replace_node(injector: FaultInjector, primary: str, standby: str) -> None:
    """Put a replica in the place of a lost standby, fail over to it, and move a healthy standby."""
    pair, replica = injector.pair, _following_replica(injector, primary, standby)
    with injector.fault(f"kill -9 {standby}"):
        pair.kill(standby)
        _set_standby(injector, replica)
    with injector.fault(f"kill -9 {primary}"):
        pair.kill(primary)
        injector.expect_primary(replica)
    injector.restart(primary, standby)
    _following_replica(injector, *injector.paired())
    with injector.fault(f"replacing {primary}, which is in sync"):
        _set_standby(injector, standby)
    pair.wait_for_status(primary, _is_following, "to follow as a replica")


def _following_replica(injector: FaultInjector, *pair: str) -> str:
    (name,) = set(injector.pair.nodes) - set(pair)
    injector.trade()
    injector.pair.wait_for_status(name, _is_following, "to follow as a replica")
    injector.note(f"the replica {name} follows")
    return name


def _is_following(status: Status) -> bool:
    return status.role == "replica" and status.following


def _set_standby(injector: FaultInjector, name: str) -> None:
    injector.note(f"making {name} the standby")
    injector.pair.venue.set_standby(name)
    injector.pair.wait_for_status(name, lambda now: now.in_sync, "to be in sync")
    injector.paired()


def _destroy_site(injector: FaultInjector, primary: str, standby: str) -> None:
    """A file witness is deleted. etcd keeps its record, as a site that is only cut off would."""
    witness = injector.pair.venue.settings.witness
    injector.note(f"kill -9 {primary} and {standby}")
    injector.pair.kill(standby, primary)
    if isinstance(witness, FileWitnessSettings):
        injector.note("deleting the witness")
        shutil.rmtree(witness.path)
