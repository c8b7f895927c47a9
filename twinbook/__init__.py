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
    from twinbook.engine.model.funds import Balance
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
    from twinbook.gateway.feed.itch.decoder import ItchBooks, split_itch
    from twinbook.gateway.feed.itch.mold import FeedLost
    from twinbook.gateway.feed.itch.receiver import MoldReceiver
    from twinbook.ops.analysis.commands import Command
    from twinbook.ops.analysis.conversion import to_arrow
    from twinbook.ops.analysis.journal import Journal, open_journal, open_snapshot
    from twinbook.ops.venue import connect, connect_async
    from twinbook.replication.transport.handshake import Refusal

__version__ = _version.VERSION

__all__ = [
    "ABSENT",
    "COMMAND_DTYPE",
    "EVENT_DTYPE",
    "Action",
    "AsyncClient",
    "Balance",
    "Client",
    "Command",
    "CommandFlag",
    "Engine",
    "Event",
    "EventFlag",
    "EventKind",
    "FeedLost",
    "ItchBooks",
    "Journal",
    "MoldReceiver",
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
    "open_journal",
    "open_snapshot",
    "split_itch",
    "to_arrow",
]

# Each is imported on first use, so that a client does not wait for numba, and the command line can
# set numpy up before it loads.
_MODULES = {
    "AsyncClient": "gateway.client.aio",
    "Balance": "engine.model.funds",
    "Client": "gateway.client.blocking",
    "Command": "ops.analysis.commands",
    "Engine": "engine.embedded",
    "Event": "engine.model.events",
    "FeedLost": "gateway.feed.itch.mold",
    "ItchBooks": "gateway.feed.itch.decoder",
    "Journal": "ops.analysis.journal",
    "MoldReceiver": "gateway.feed.itch.receiver",
    "Order": "engine.model.orders",
    "Position": "engine.model.orders",
    "Refusal": "replication.transport.handshake",
    "TwinbookError": "engine.errors",
    "Unavailable": "engine.errors",
    "connect": "ops.venue",
    "connect_async": "ops.venue",
    "open_journal": "ops.analysis.journal",
    "open_snapshot": "ops.analysis.journal",
    "split_itch": "gateway.feed.itch.decoder",
    "to_arrow": "ops.analysis.conversion",
}
_DEFAULT_MODULE = "engine.records"

if not TYPE_CHECKING:  # or a type checker would take any name, however it is spelled

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'twinbook' has no attribute {name!r}")
        module = importlib.import_module(f"twinbook.{_MODULES.get(name, _DEFAULT_MODULE)}")
        globals()[name] = getattr(module, name)
        return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
