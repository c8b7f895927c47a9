"""The check of whether each running pair would fail over now."""

from collections.abc import Iterator

from twinbook.ops.doctor.target import Finding, Target, fail, ok, warn
from twinbook.replication.failover.outlook import DOWN, verdict, why_no_failover
from twinbook.replication.messages.admin import Status


def check_failover(target: Target) -> Iterator[Finding]:
    """Report what each standby found when it last tried all that a takeover needs."""
    if not target.running:
        yield ok("no node runs, so none can say whether a failover would work")
        return
    statuses = {name: reply.status for name, reply in target.running.items()}
    for pair in target.settings.partitions:
        nodes = [statuses.get(each.name, Status(each.name, DOWN)) for each in pair.nodes]
        reason = why_no_failover(nodes, has_witness=pair.witness is not None)
        text = f"{pair.partition}: a failover {verdict(reason)}"
        if not reason:
            yield ok(text)
        elif any(each.takeover_faults for each in nodes if each.role != "primary"):
            yield fail(text, "mend that on the node's host; it tries again every few seconds")
        else:
            yield warn(text, "keep the primary running until `twinbook status` says that it would")
