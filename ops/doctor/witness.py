"""The check that the witness can be read and written. It changes nothing there."""

import time
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import urlsplit

from twinbook.ops.doctor.target import Finding, Target, fail, ok, warn
from twinbook.ops.node.wiring import make_witness
from twinbook.ops.settings.expiry import Expiry, expiries
from twinbook.ops.settings.venue import EtcdWitnessSettings, VenueSettings
from twinbook.replication.transport.address import Address
from twinbook.replication.witness.etcd import FREE_SPACE, EtcdWitness
from twinbook.replication.witness.record import WitnessError, WitnessRecord

MIN_ETCD_MEMBERS = 3


def check_witness(target: Target) -> Iterator[Finding]:
    """Try each of etcd's endpoints, and then read each partition's record and try a write."""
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
    if isinstance(witness, EtcdWitnessSettings):
        yield from _check_endpoints(pairs[0], witness)
        yield from _check_alarms(pairs[0])
        yield from _check_expiries(expiries(witness))
    for pair in pairs:
        yield from _check_record(pair)


def _check_record(pair: VenueSettings) -> Iterator[Finding]:
    witness = make_witness(pair)
    assert witness
    try:
        yield ok(f"{pair.partition}: the witness's record {pair.id} {_describe(witness.read())}")
        witness.try_write()
        yield ok(f"{pair.partition}: this host can write the record")
    except WitnessError as error:
        yield fail(f"{pair.partition}: {error}", "roles cannot change until it can be written")


def _check_alarms(pair: VenueSettings) -> Iterator[Finding]:
    with suppress(WitnessError):  # the other checks report an etcd that does not answer
        for alarm in _etcd(pair).alarms():
            advice = (
                FREE_SPACE if "NOSPACE" in alarm else "see etcd's log, and `etcdctl alarm list`"
            )
            yield fail(f"etcd reports {alarm}", advice)


def _check_expiries(ends: list[Expiry]) -> Iterator[Finding]:
    now = time.time()
    for each in ends:
        if each.is_near(now):
            yield (fail if each.at < now else warn)(each.describe(now), "renew it")


def _check_endpoints(pair: VenueSettings, etcd: EtcdWitnessSettings) -> Iterator[Finding]:
    for url in etcd.endpoints:
        only = pair.model_copy(update={"witness": etcd.model_copy(update={"endpoints": [url]})})
        witness, began = _etcd(only), time.perf_counter()
        try:
            witness.read()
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
        if served := witness.server_certificate():
            yield from _check_expiries([Expiry(f"the certificate of {url}", served.expires_at)])
    if len(etcd.endpoints) < MIN_ETCD_MEMBERS:
        yield warn(
            "roles cannot change while one etcd member is down", "run three, and list them all"
        )


def _etcd(pair: VenueSettings) -> EtcdWitness:
    witness = make_witness(pair)
    assert isinstance(witness, EtcdWitness)
    return witness


def _describe(record: WitnessRecord | None) -> str:
    if record is None:
        return "is not yet written"
    standby = f"{record.standby.name} may promote" if record.standby else "no node may promote"
    return f"says that {record.primary.name} leads epoch {record.epoch}, and {standby}"
