"""The check of whether each running pair is on the newest matching rules."""

from collections.abc import Iterator

from twinbook.engine.records import RULES_VERSION
from twinbook.ops.doctor.target import Finding, Target, ok, warn
from twinbook.replication.failover import versions


def check_rules(target: Target) -> Iterator[Finding]:
    """Report each pair's version of the rules, and whether its upgrade is due."""
    if not target.running:
        yield ok("no node runs, so none can say which version of the matching rules applies")
        return
    for pair in target.settings.partitions:
        nodes = target.statuses_of(pair)
        version = versions.rules_version_of(nodes)
        text = f"{pair.partition} is on version {version} of the matching rules"
        if version >= RULES_VERSION:
            yield ok(text)
        elif version:
            yield warn(text, versions.advice(nodes))
