"""The check of whether each running pair would fail over now."""

from collections.abc import Iterator

from twinbook.ops.doctor.target import Finding, Target, fail, ok, warn
from twinbook.replication.failover.outlook import verdict, why_no_failover


def check_failover(target: Target) -> Iterator[Finding]:
    """Report what each standby found when it last tried all that a takeover needs."""
    if not target.running:
        yield ok("no node runs, so none can say whether a failover would work")
        return
    for pair in target.settings.partitions:
        nodes = target.statuses_of(pair)
        reason = why_no_failover(nodes, has_witness=pair.witness is not None)
        text = f"{pair.partition}: a failover {verdict(reason)}"
        if not reason:
            yield ok(text)
        elif any(each.takeover_faults for each in nodes if each.role != "primary"):
            yield fail(text, "mend that on the node's host; it tries again every few seconds")
        else:
            yield warn(text, "keep the primary running until `twinbook status` says that it would")
