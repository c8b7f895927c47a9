"""The `noisy-neighbour` drill: one account floods the venue, and another times single orders."""

from contextlib import closing

from twinbook.engine.model.catalog import Instrument
from twinbook.gateway.client.blocking import Client
from twinbook.ops.drill import etcd, floods
from twinbook.ops.drill.fault_injector import Options
from twinbook.ops.drill.flooder import Flooder
from twinbook.ops.drill.report import DrillReport, FloodResult
from twinbook.ops.harness.orders import time_single_orders
from twinbook.ops.harness.reconciliation import AnswerDigest, reconcile_answers
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, ScratchVenue
from twinbook.ops.settings.template import instrument_entry
from twinbook.snapshot.data_folder import DataFolder

QUIET_ACCOUNT = "trader"


def run(pair: ScratchVenue, options: Options, report: DrillReport) -> None:
    """Run each flood in turn, and then check both accounts' events against the journal."""
    _configure(pair, options)
    with report.noting_errors():
        report.note("starting nodes a and b")
        pair.start(*pair.nodes)
        primary, standby = pair.wait_until_paired()
        report.note(f"{primary} is the primary, and {standby} is in sync")
        with (
            pair.venue.connect([QUIET_ACCOUNT], timeout_s=TIMEOUT_S) as client,
            closing(Flooder(pair.config, options.scale)) as flooder,
        ):
            digest = AnswerDigest(client.sender)
            for kind in [*floods.FLOODS] * options.rounds:
                roles = _roles(pair)
                _judge(_flood(kind, flooder, client, digest), options, report)
                if _roles(pair) != roles:
                    report.problems.append(f"the nodes' roles changed during {kind}")
            seen = [digest.summary(), flooder.summary()]
        if len({each.state_hash for each in pair.wait_until_caught_up()}) > 1:
            report.problems.append("the nodes' state hashes differ")
        primary = pair.venue.primary().name
        report.note(f"replaying {primary}'s journal, to compare it with what both accounts saw")
        data = DataFolder(pair.folder / primary)
        report.add_reconciliation(reconcile_answers(seen, data, options.book))


def _configure(pair: ScratchVenue, options: Options) -> None:
    if options.witness == "etcd":
        etcd.serve(pair)
    pair.set_durability(options.durability)
    pair.add_account(floods.ACCOUNT)
    pair.edit("", instrument_entry(Instrument.of(floods.BY_TIME, 1)))
    pair.edit("", instrument_entry(Instrument.of(floods.PRO_RATA, 1)) + 'allocation = "pro_rata"')


def _flood(kind: str, flooder: Flooder, client: Client, digest: AnswerDigest) -> FloodResult:
    command_ms = round(1000 * flooder.prepare(kind), 1)
    flooder.start()
    waits = time_single_orders(client, QUIET_ACCOUNT, flooder.is_done, digest.add)
    return FloodResult(kind, flooder.finish(), command_ms, waits.orders, waits.longest_ms)


def _judge(result: FloodResult, options: Options, report: DrillReport) -> None:
    report.floods.append(result)
    report.pauses_ms.append(result.longest_wait_ms)
    text = (
        f"{result.kind}: another account waited up to {result.longest_wait_ms:.0f} ms;"
        f" the longest command takes {result.longest_command_ms:.0f} ms"
    )
    report.note(text)
    if result.longest_wait_ms - result.longest_command_ms > options.max_wait_ms:
        report.problems.append(f"{text}, and the limit is {options.max_wait_ms:g} ms beyond that")


def _roles(pair: ScratchVenue) -> tuple[str, int, int]:
    """Return the primary, its epoch, and how often a primary has given up its standby."""
    primary, _ = pair.wait_until_paired()
    return primary, pair.venue.status(primary).epoch, pair.times_alone()
