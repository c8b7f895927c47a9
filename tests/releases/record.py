"""Records what this version stores and offers, for every later one to be tested against.

usage: python -m tests.releases.record VERSION
The keys in the stored venue are made here, and guard nothing.
"""

import signal
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.command_line import run
from tests.engine.flow import Flow
from tests.engine.spread_flow import SpreadFlow
from tests.gateway.fix.peers import trader_of
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User
from tests.ops.pairs import LONG_TIMEOUTS
from tests.releases.conversation import converse
from tests.releases.interface import facts
from tests.releases.live import live_facts
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.journal import frames
from twinbook.journal.writer import Journal
from twinbook.ops.harness.scratch_venue import wait_for
from twinbook.snapshot.data_folder import DataFolder

SEEDS = range(4)
SEGMENT_BYTES = 2**20


def record_venue(folder):
    """Run a pair and a gateway, leave orders open through each door, and return its facts."""
    instruments = [Instrument.of("DEMO", "0.01"), *SpreadFlow(0).catalog.instruments]
    with GatewayVenue(folder, instruments, ["other"]) as scratch:
        scratch.edit("", f"{LONG_TIMEOUTS}\n[journal]\nsegment_bytes = {SEGMENT_BYTES}")
        scratch.start_all()
        web = User(scratch).wait_for_health()
        assert web.post("by-web", price="9", qty="2", once="first").ok
        with trader_of(scratch) as fix:
            fix.log_on()
            fix.order("by-fix", 2, 5, 11)
            fix.expect("11=by-fix|150=0")
            fix.log_out()
        with scratch.venue.connect(["other"], cancel_on_disconnect_s=0) as client:
            client.submit("gone-at-goodbye", "buy", "1", 1)
        with scratch.venue.connect_as_operator() as operator:
            operator.process(join_commands([commands.tick()] * 14_000))  # a full segment
            scratch.venue.take_snapshot()
            operator.submit("native", "sell", "10.50", 1, account="other")
        for name in "ab":
            wait_for(lambda name=name: any(folder.glob(f"{name}/journal/*.zst")), "an archive")
        live = list(live_facts(scratch))
        for name in (GATEWAY, "a", "b"):
            scratch.signal(name, signal.SIGTERM)
            assert scratch.wait_for_exit(name) == 0
    for leftover in (*folder.glob("*.log"), *folder.glob("**/*lock")):
        leftover.unlink()
    return live


def record_flow(folder, flow):
    """Journal flow that mixes every rule, over days of its own time."""
    journal = Journal(DataFolder(folder).journal, bytes(16), SEGMENT_BYTES, "")
    batches = [commands.begin_epoch(1), flow.opening()]
    flow.controls.append(flow.schedule)
    for _ in range(60):
        journal.append(frames.sequence(journal.tip, 1, flow.time, batches))
        batches = [flow.batch(12)]
    journal.syncer()()


def anonymous(entry):
    entry.uid = entry.gid = entry.mtime = 0
    entry.uname = entry.gname = ""
    return entry


def main(version):
    release = Path(__file__).with_name(version)
    release.mkdir()  # what a release recorded never changes
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        live = record_venue(folder / "venue")
        for seed in SEEDS:
            record_flow(folder / f"flow-{seed}", Flow(seed))
            record_flow(folder / f"spreads-{seed}", SpreadFlow(seed))
        for data in [path.parent for path in folder.glob("**/journal")]:
            events = run("replay", data, "--format", "csv").stdout
            data.with_suffix(".events.csv").write_text(events)
        with tarfile.open(release / "stored.tar.xz", "w:xz") as archive:
            for path in sorted(folder.iterdir()):
                archive.add(path, path.name, filter=anonymous)
    for name, lines in {"interface": facts(), "live": live, "conversation": converse()}.items():
        (release / f"{name}.txt").write_text("".join(f"{line}\n" for line in lines))


if __name__ == "__main__":
    main(*sys.argv[1:])
