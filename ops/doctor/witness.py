"""The check that the witness can be reached, and of the nodes that it lists. It only reads."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from twinbook.ops.doctor.target import Finding, Target, fail, ok, warn
from twinbook.ops.host.disk_space import nearest_folder
from twinbook.ops.node.wiring import make_witness
from twinbook.ops.settings.venue import EtcdWitnessSettings, FileWitnessSettings, VenueSettings
from twinbook.replication.transport.address import Address
from twinbook.replication.witness.record import WitnessError, WitnessRecord

MIN_ETCD_MEMBERS = 3


def check_witness(target: Target) -> Iterator[Finding]:
    """Try the witness's folder or each of its endpoints, and then read each partition's record."""
    settings, witness = target.settings, target.settings.witness
    pairs = [each for each in settings.partitions if len(each.nodes) > 1]
    if not pairs:
        yield ok("a node without a peer needs no witness")
        return
    if witness is None:
        yield warn(
            "there is no witness, so a lost node stops trading until an operator acts",
            "add a [witness]",
        )
        return
    if isinstance(witness, FileWitnessSettings):
        yield from _check_folder(witness.path)
    else:
        yield from _check_endpoints(pairs[0], witness)
    for pair in pairs:
        try:
            yield ok(f"{pair.partition}: the witness's record {pair.id} {_describe(_read(pair))}")
        except WitnessError as error:
            yield fail(f"{pair.partition}: {error}", "roles cannot change until it can be read")


def _check_folder(path: Path) -> Iterator[Finding]:
    folder = nearest_folder(path)
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        yield fail(
            f"{folder} is not a folder that this user can write in",
            "fix it, or change witness.path",
        )


def _check_endpoints(pair: VenueSettings, etcd: EtcdWitnessSettings) -> Iterator[Finding]:
    for url in etcd.endpoints:
        only = pair.model_copy(update={"witness": etcd.model_copy(update={"endpoints": [url]})})
        began = time.perf_counter()
        try:
            _read(only)
        except WitnessError as error:
            yield warn(
                str(error), "check etcd, and the address, certificates and login in [witness]"
            )
            continue
        took_ms = 1000 * (time.perf_counter() - began)
        text, parts = f"etcd at {url} answers in {took_ms:.0f} ms", urlsplit(url)
        if took_ms > etcd.timeout_ms / 2:
            yield warn(text, "raise witness.timeout_ms, or bring etcd nearer")
        elif parts.scheme == "http" and not Address(parts.hostname or "", 0).is_loopback:
            yield warn(f"{text}, unencrypted", "serve it over https")
        else:
            yield ok(text)
    if len(etcd.endpoints) < MIN_ETCD_MEMBERS:
        yield warn(
            "roles cannot change while one etcd member is down", "run three, and list them all"
        )


def _read(pair: VenueSettings) -> WitnessRecord | None:
    witness = make_witness(pair)
    return witness.read() if witness else None


def _describe(record: WitnessRecord | None) -> str:
    if record is None:
        return "is not yet written"
    standby = f"{record.standby.name} may promote" if record.standby else "no node may promote"
    return f"says that {record.primary.name} leads epoch {record.epoch}, and {standby}"
