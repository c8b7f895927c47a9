"""twinbook: an event-sourced order matching service with a hot standby.

The names here are the public API, which every later release keeps. The rest may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from twinbook.ops import version as _version

if TYPE_CHECKING:
    from twinbook.engine.embedded import Engine
    from twinbook.engine.errors import TwinbookError, Unavailable
    from twinbook.engine.model.events import Event
    from twinbook.engine.model.orders import Order, Position
    from twinbook.engine.records import (
        ABSENT,
        COMMAND_DTYPE,
        EVENT_DTYPE,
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
    from twinbook.gateway.client.aio import AsyncClient
    from twinbook.gateway.client.blocking import Client
    from twinbook.ops.venue import connect, connect_async
    from twinbook.replication.transport.handshake import Refusal

__version__ = _version.VERSION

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
    "Order",
    "OrderType",
    "Position",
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

# Each is imported on first use, so that a client does not wait for numba, and the command line can
# set numpy up before it loads.
_MODULES = {
    "AsyncClient": "gateway.client.aio",
    "Client": "gateway.client.blocking",
    "Engine": "engine.embedded",
    "Event": "engine.model.events",
    "Order": "engine.model.orders",
    "Position": "engine.model.orders",
    "Refusal": "replication.transport.handshake",
    "TwinbookError": "engine.errors",
    "Unavailable": "engine.errors",
    "connect": "ops.venue",
    "connect_async": "ops.venue",
}
_DEFAULT_MODULE = "engine.records"


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'twinbook' has no attribute {name!r}")
    module = importlib.import_module(f"twinbook.{_MODULES.get(name, _DEFAULT_MODULE)}")
    globals()[name] = getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
