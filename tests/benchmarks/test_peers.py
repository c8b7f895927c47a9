"""The comparison with peers, against a stand-in that speaks the benchmark's C interface."""

import ctypes
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from benchmarks import peers
from twinbook.engine.errors import TwinbookError

PUSH = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
ORDERS = """\
action,id,side,price,qty,tif
new,1,sell,5,3,
new,2,buy,6,4,ioc
cancel,1,,,,
"""
# type, side, index, id, price, qty, maker, taker; a peer may report a trade before its acceptance.
REPORTS = [
    (0, 1, 0, 1, 5, 3, 0, 0),
    (1, 0, 1, 0, 5, 3, 1, 2),
    (0, 0, 1, 2, 6, 4, 0, 0),
    (2, 0, 1, 2, 6, 0, 0, 0),
    (4, 0, 2, 1, 0, 0, 0, 0),
]


def stand_in(reports, received):
    rows = np.zeros(len(reports), peers.REPORT)
    rows[["type", "side", "index", "id", "price", "qty", "maker_id", "taker_id"]] = reports
    library = SimpleNamespace(engine_flush=lambda: None, engine_shutdown=lambda: None)

    def init(nonce, transport, sink):
        library.push = lambda address: PUSH(transport[1])(sink, address)

    def on_batch(messages, count):
        data = ctypes.string_at(messages, count * peers.MESSAGE_BYTES)
        received[:] = np.frombuffer(data, peers.MESSAGE)[["type", "id", "price", "ioc"]].tolist()
        for position in range(len(rows)):
            library.push(rows[position:].ctypes.data)

    library.engine_init, library.engine_on_batch = init, on_batch
    with mock.patch.object(ctypes, "CDLL", return_value=library):
        return peers.Peer(peers.Path("stand-in"))


def test_a_peer_is_timed_only_if_its_events_are_ours(tmp_path):
    (path := tmp_path / "o.csv").write_text(ORDERS)
    received = []
    result = peers.compare(path, [stand_in(REPORTS, received)], "pin", "1", rounds=2)
    assert received == [(0, 1, 5, 0), (0, 2, 6, 1), (1, 1, 0, 0)]
    assert result["commands"] == 3 and result["peers"][0]["ratio"] > 0

    wrong_price = [REPORTS[0], (1, 0, 1, 0, 6, 3, 1, 2), *REPORTS[2:]]
    for reports in (wrong_price, REPORTS[:-1]):
        with pytest.raises(TwinbookError, match="are not twinbook's"):
            peers.compare(path, [stand_in(reports, received)], "pin", "1", rounds=1)
