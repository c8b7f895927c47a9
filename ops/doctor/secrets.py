"""The checks of key files and TLS certificates."""

import shlex
import ssl
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.engine.model.times import DAY_SECONDS
from twinbook.ops.doctor.target import Finding, Target, addresses_of, fail, ok, warn
from twinbook.ops.settings import peer_keys, security
from twinbook.ops.settings.expiry import RENEW_DAYS
from twinbook.ops.settings.key_files import id_in
from twinbook.ops.settings.known_keys import ask_nodes, known_revocations
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.venue import EtcdWitnessSettings, VenueSettings
from twinbook.replication.access import revocations
from twinbook.replication.access.key_file import SYNC, read_key_list, read_keys
from twinbook.replication.access.keys import OPERATOR, Keys
from twinbook.replication.access.revocations import Revoked
from twinbook.replication.messages.keys import KnownKeys

COPY = "copy it from the host where `twinbook init` ran, and let this user read it"


def check_keys(target: Target) -> Iterator[Finding]:
    """Check that the keys are here, are accepted, are up to date, and are their owner's alone."""
    faults = list(_check_presence(target))
    if not any(each.advice == COPY for each in faults):
        answers, _ = ask_nodes(target.settings)
        revoked = known_revocations(target.settings, answers)
        faults += _check_revocations(target, revoked)
        faults += _check_peer_keys(target, answers, revoked)
    faults += _check_permissions(target)
    yield from faults or [ok("the key files are in place, and only their owner can read them")]


def check_tls(target: Target) -> Iterator[Finding]:
    """Check that whatever listens here may, and has a certificate that callers will accept."""
    settings = target.settings
    addresses = [each for process in target.local for each in addresses_of(process).values()]
    try:
        server = security.listening_context(settings, *addresses) if addresses else None
        client = security.dialling_context(settings)
    except InputError as error:
        yield fail(str(error), "see [tls] in docs/security.md")
        return
    if server and client:
        for host in sorted({each.host for each in addresses} - {"0.0.0.0", "::"}):
            yield _check_certificate(server, client, host)
    elif not all(each.is_loopback for each in addresses):
        yield warn("orders and keys cross the network unencrypted", "set [tls] in venue.toml")
    else:
        yield ok("nothing here listens beyond loopback")


def _check_presence(target: Target) -> Iterator[Finding]:
    settings = target.settings
    has_peer = any(settings.peer_of(node.name) for node in target.local_nodes)
    try:
        if has_peer:
            read_key(settings.peer_key_file)
        accepted = Keys(read_keys(settings.keys)) if target.local else None
        holders = {OPERATOR: settings.operator_key_file} | _account_key_files(settings)
        secrets = {name: read_key(path) for name, path in holders.items()}
    except InputError as error:
        yield fail(str(error), COPY)
        return
    for name, secret in secrets.items():
        if accepted and not accepted.check(name, secret):
            yield (warn if name else fail)(
                f"{settings.keys} does not accept {holders[name]}",
                "copy the newest of both to every host, or make a key with `twinbook key add`",
            )


def _check_revocations(target: Target, revoked: Revoked) -> Iterator[Finding]:
    settings = target.settings
    for process in target.local:
        try:
            revocations.read_revoked(process.data / revocations.FILE_NAME)
        except InputError as error:
            yield fail(str(error), f"{process.name} will not start until that is done")
    if id_in(settings.operator_key_file) in revoked:
        yield fail(
            f"the key in {settings.operator_key_file} is revoked",
            "put another operator's key there, or make one with `twinbook key add --role operator`;"
            " then restart the gateways",
        )
    if target.local or settings.keys.exists():
        listed = read_key_list(settings.keys)
        if back := revoked.intersection(key.id for key in listed.keys):
            text = (
                f"{settings.keys} is out of date: it lists {revocations.name_some(back)}, revoked"
            )
            yield fail(text, SYNC)
        elif missing := revoked - listed.revoked:
            yield warn(f"{settings.keys} lacks {len(missing)} of the known revocations", SYNC)


def _check_peer_keys(
    target: Target, answers: dict[str, KnownKeys], revoked: Revoked
) -> Iterator[Finding]:
    settings = target.settings
    for pair in settings.partitions:
        running = [each.name for each in pair.nodes if each.name in answers]
        for one, other in combinations(running, 2):
            if set(answers[one].peer_key_ids).isdisjoint(answers[other].peer_key_ids):
                text = f"{one} and {other} share no peer secret, so cannot reconnect"
                yield fail(text, "copy the newest secrets/peer.key to both hosts")
    if not any(settings.peer_of(node.name) for node in target.local_nodes):
        return
    if (path := peer_keys.next_peer_key_file(settings)).exists():
        yield warn(
            "a change of the peer secret is unfinished",
            f"copy {path} to each node's host, and run `twinbook key roll-peer --finish` on each",
        )
    elif id_in(settings.peer_key_file) in revoked:
        yield fail(f"the peer secret in {settings.peer_key_file} is revoked", peer_keys.WAY_OUT)


def _account_key_files(settings: VenueSettings) -> dict[str, Path]:
    """Return those that are on this host: each may well be with its holder alone."""
    paths = {each.name: settings.account_key_file(each.name) for each in settings.accounts}
    return {name: path for name, path in paths.items() if path and path.exists()}


def _check_permissions(target: Target) -> Iterator[Finding]:
    settings = target.settings
    private = {*settings.secrets.glob("*"), *_account_key_files(settings).values()}
    others = [settings.tls.key_file if settings.tls else None]
    if isinstance(settings.witness, EtcdWitnessSettings):
        others += [settings.witness.key_file, settings.witness.password_file]
    for path in sorted(private | {each for each in others if each}):
        if path.is_file() and (mode := stat.S_IMODE(path.stat().st_mode)) & 0o077:
            text = f"other users have access to {path} (mode {mode:o})"
            yield fail(text, f"chmod 600 {shlex.quote(str(path))}")
    for path in (target.path, settings.keys, settings.secrets):
        if path.exists() and path.stat().st_mode & stat.S_IWOTH:
            yield fail(f"any user can change {path}", f"chmod o-w {shlex.quote(str(path))}")


def _check_certificate(server: ssl.SSLContext, client: ssl.SSLContext, host: str) -> Finding:
    try:
        expires = _handshake(server, client, host)
    except ssl.SSLError as error:
        why = getattr(error, "verify_message", None) or error
        advice = f"issue one for {host} from the authority in tls.ca_file"
        return fail(f"callers will refuse this host's certificate: {why}", advice)
    days = (expires - time.time()) / DAY_SECONDS
    text = f"the certificate is good for {host}, for {days:.0f} more days"
    return warn(text, "renew it, and restart the standby first") if days < RENEW_DAYS else ok(text)


def _handshake(server: ssl.SSLContext, client: ssl.SSLContext, host: str) -> float:
    """Connect the two in memory, and return when the server's certificate expires."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    caller = client.wrap_bio(down, up, server_hostname=host)
    for end in 3 * [caller, server.wrap_bio(up, down, server_side=True)]:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ssl.cert_time_to_seconds(str((caller.getpeercert() or {})["notAfter"]))
