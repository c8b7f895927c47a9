"""twinbook: an event-sourced order matching service with a hot standby.

The names here are the public API, which every later release keeps. The rest may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from twinbook.engine import records as _records
from twinbook.engine.errors import TwinbookError
from twinbook.engine.events import Event
from twinbook.engine.records import (
    ABSENT,
    Action,
    CommandFlag,
    EventFlag,
    EventKind,
    OrderType,
    Reason,
    Side,
    Stp,
    TimeInForce,
)

if TYPE_CHECKING:
    from twinbook.engine.embedded import Engine
    from twinbook.gateway.aio import AsyncClient
    from twinbook.gateway.client import Client, Unavailable
    from twinbook.ops.venue import connect, connect_async
    from twinbook.replication.handshake import Refusal

COMMAND_DTYPE = _records.Command.dtype
EVENT_DTYPE = _records.Event.dtype

__all__ = [
    "ABSENT",
    "COMMAND_DTYPE",
    "EVENT_DTYPE",
    "Action",
    "AsyncClient",
    "Client",
    "CommandFlag",
    "Engine",
    "Event",
    "EventFlag",
    "EventKind",
    "OrderType",
    "Reason",
    "Refusal",
    "Side",
    "Stp",
    "TimeInForce",
    "TwinbookError",
    "Unavailable",
    "connect",
    "connect_async",
]

# Imported on first use, so that a client does not wait for numba to load.
_LAZY = {
    "AsyncClient": "twinbook.gateway.aio",
    "Client": "twinbook.gateway.client",
    "Engine": "twinbook.engine.embedded",
    "Refusal": "twinbook.replication.handshake",
    "Unavailable": "twinbook.gateway.client",
    "connect": "twinbook.ops.venue",
    "connect_async": "twinbook.ops.venue",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'twinbook' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
