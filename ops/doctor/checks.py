"""The table of all checks, in the order of the report, and the loop that runs them."""

from collections.abc import Callable, Iterator

from twinbook.engine.errors import TwinbookError
from twinbook.ops.doctor import (
    clocks,
    data,
    disks,
    failover,
    network,
    rules,
    secrets,
    settings,
    witness,
)
from twinbook.ops.doctor.target import Finding, Target, fail

CHECKS: dict[str, Callable[[Target], Iterator[Finding]]] = {
    "settings": settings.check_settings,
    "keys": secrets.check_keys,
    "tls": secrets.check_tls,
    "names": network.check_names,
    "ports": network.check_ports,
    "nodes": network.check_nodes,
    "data": data.check_data,
    "sync": disks.check_sync,
    "disk": disks.check_space,
    "clocks": clocks.check_clocks,
    "witness": witness.check_witness,
    "rules": rules.check_rules,
    "failover": failover.check_failover,
}


def run_checks(target: Target) -> Iterator[tuple[str, Finding]]:
    """Yield each finding with its check's name. A check that cannot finish stops no other."""
    for name, check in CHECKS.items():
        try:
            for finding in check(target):
                yield name, finding
        except (TwinbookError, OSError) as error:
            yield (
                name,
                fail(str(error), "fix that, and run doctor again for the rest of this check"),
            )
