"""A scratch pair with a gateway process in front of it."""

import re
import socket
from pathlib import Path

from tests.forking import ForkedVenue
from twinbook.ops.settings.key_files import add_key
from twinbook.ops.settings.reader import read_key
from twinbook.replication.transport.address import Address

GATEWAY = "gateway"


class GatewayVenue(ForkedVenue):
    """It has the accounts `trader` and `other`. `kill`, `log` and `signal` take GATEWAY too.

    with GatewayVenue(tmp_path) as scratch:
        scratch.edit(...)
        scratch.start_all()
    """

    def __init__(self, folder, instruments=None, accounts=("other",), partitions=1):
        super().__init__(folder, instruments, partitions)
        self.edit("", "\n".join(f'[[accounts]]\nname = "{name}"' for name in accounts))
        for name in accounts:
            add_key(self.venue.settings, name)

    def key(self, account="trader"):
        return self.venue.key_of(account)

    def new_key(self, account, role):
        """Return a new key's id, by which it can be revoked, and its secret."""
        path = self.folder / "secrets" / f"{len(list(self.folder.glob('secrets/*')))}.extra"
        key, _ = add_key(self.venue.settings, account, role, path)
        return key.id, read_key(path)

    def set_gateway(self, lines):
        """Add settings to the first gateway's entry."""
        self.edit('data = "gateway"\n', f'data = "gateway"\n{lines}\n')

    def start_all(self):
        self.start(*self.nodes, GATEWAY)
        self.wait_until_paired()
        self.wait_for_gateway()

    def start_gateway(self, name=GATEWAY):
        self.start(name)
        self.wait_for_gateway(name)

    def wait_for_gateway(self, name=GATEWAY):
        """Return once its FIX and HTTP ports take connections."""
        own = self.venue.settings.gateway(name)
        for address in (getattr(own, "fix", None), own.http):
            if isinstance(address, Address):
                self.wait(lambda address=address: _listens(address), f"{name} at {address}")

    def peak_bytes(self):
        """Return the most memory that the gateway has held."""
        status = Path(f"/proc/{self.processes[GATEWAY].pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])

    def fail_over(self, partition=None):
        """Kill the primary of a pair that is in sync, and return its name."""
        primary, _ = self.wait_until_paired(partition)
        self.kill(primary)
        return primary


def _listens(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0
