"""A real etcd server on loopback, for as long as a drill or a test needs it."""

import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.ops.harness.scratch_venue import ScratchVenue, wait_for
from twinbook.ops.host import processes
from twinbook.replication.transport.address import Address
from twinbook.replication.witness.etcd import EtcdWitness
from twinbook.replication.witness.record import Witness, WitnessError

CLIENT_PORT, PEER_PORT = 15, 16  # counted from a scratch venue's first, which leaves them free


def etcd_program() -> Path:
    """Find the server on the PATH."""
    if found := shutil.which("etcd"):
        return Path(found)
    raise InputError(
        "there is no `etcd` on the PATH; install it (Debian: `apt install etcd-server`)"
    )


def start_etcd(
    folder: Path, url: str, peer_port: int, options: Sequence[str] = (), prefix: Sequence[str] = ()
) -> subprocess.Popen[bytes]:
    """Start a cluster of one that serves clients at `url`. `prefix` is a command to run under."""
    peer_url = f"http://127.0.0.1:{peer_port}"
    arguments = [
        f"--data-dir={folder / 'etcd'}",
        f"--listen-client-urls={url}",
        f"--advertise-client-urls={url}",
        f"--listen-peer-urls={peer_url}",
        f"--initial-advertise-peer-urls={peer_url}",
        f"--initial-cluster=default={peer_url}",
    ]
    with (folder / "etcd.log").open("ab") as log:
        return processes.spawn(
            [*prefix, etcd_program(), *arguments, *options], stdout=log, stderr=log
        )


def serve(pair: ScratchVenue) -> Address:
    """Make etcd the witness of a scratch venue, for as long as that lasts."""
    address = Address("127.0.0.1", pair.port + CLIENT_PORT)
    url = f"http://{address}"
    pair.cleanup.callback(processes.kill, start_etcd(pair.folder, url, pair.port + PEER_PORT))
    wait_until_answering(EtcdWitness([url], "ready", 1))
    pair.use_etcd(url)
    return address


def wait_until_answering(witness: Witness) -> None:
    """Wait for a witness that has just been started."""

    def answers() -> bool:
        with suppress(WitnessError):
            witness.read()
            return True
        return False

    wait_for(answers, "etcd to answer")
