"""A node's last calls to the witness in a planned stop, once its sockets are closed.

A restore from a backup usually follows a planned stop. These calls leave the witness and the node
each with what it takes to notice an older copy of the other.
"""

import time
from contextlib import suppress
from dataclasses import replace

from twinbook.replication.roles.node import Node
from twinbook.replication.witness.record import Witness, WitnessError

MAX_WAIT_S = 2.0
SWAP_S = 0.5  # for the primary to swap its standby out, after its timeout
POLL_S = 0.02


def make_last_calls(node: Node, witness: Witness) -> None:
    """Have a primary note how much it released, and a standby learn that it has been left."""
    with suppress(WitnessError):
        if primary := node.primary:
            record = primary.membership.record
            if primary.released > record.seq:
                final = replace(record, revision=record.revision + 1, seq=primary.released)
                node.storage.watermarks.note_record(witness.swap(record, final))
        elif node.in_sync and node.peer_leads and node.config.may_go_alone:
            _wait_until_unlisted(node, witness)


def _wait_until_unlisted(node: Node, witness: Witness) -> None:
    wait_s = node.config.timeout_s + SWAP_S
    deadline = time.monotonic() + wait_s
    while wait_s <= MAX_WAIT_S and time.monotonic() < deadline:
        record = witness.read()
        node.storage.watermarks.note_record(record)
        if not (record and record.lists(node.storage.identity.member)):
            return
        time.sleep(POLL_S)
