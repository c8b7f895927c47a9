"""`twinbook doctor`: checks of a venue's settings and of this host."""

import json
from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.cli.terminal import print_wrapped

COLOURS = {"ok": "green", "warn": "yellow", "fail": "red"}


def doctor(
    config: options.ConfigOption,
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help="This host's nodes and gateways; by default, those whose address is here.",
        ),
    ] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Check the settings, keys, ports, disks, clocks and witness, and say what to change.

    Beside a live venue it also says whether a failover would work now.
    Run it on each host, as the user that runs the venue. It changes nothing.
    """
    from twinbook.ops.doctor.checks import run_checks
    from twinbook.ops.doctor.target import Severity, Target

    findings = []
    for check, finding in run_checks(Target(config, names or [])):
        findings.append({"check": check} | asdict(finding))
        if not as_json:
            print_wrapped(f"{finding.level:<4}  {check:<8}  ", finding.text, COLOURS[finding.level])
            if finding.advice:
                print_wrapped(f"{'':16}-> ", finding.advice)
    counts = Counter(each["level"] for each in findings)
    if as_json:
        print(json.dumps({"findings": findings}, indent=2))
    else:
        print("{fail} to mend, {warn} to consider, {ok} in order".format_map(counts))
    if counts[Severity.FAIL]:
        raise typer.Exit(1)
