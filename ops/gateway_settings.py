"""The `[[gateways]]` of `venue.toml`. A service that is given no address does not run."""

from typing import Annotated

from pydantic import Field, StrictInt

from twinbook.ops.itch_settings import ItchSettings
from twinbook.ops.sections import Endpoint, FilePath, Milliseconds, Section

Count = Annotated[StrictInt, Field(ge=1, le=10**9)]


class WebSettings(Section):
    connections: Count = 16_384
    connections_per_account: Count | None = None
    request_timeout_ms: Milliseconds = 10_000
    answer_timeout_ms: Milliseconds = 10_000
    heartbeat_ms: Milliseconds = 15_000
    idempotency_seconds: Count = 86_400
    recent_events: Annotated[Count, Field(ge=1000, le=4_000_000)] = 250_000


class GatewaySettings(Section):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,32}$")]  # part of its senders' names
    data: FilePath

    fix: Endpoint | None = None
    fix_connections: Annotated[StrictInt, Field(ge=1)] = 12_000

    http: Endpoint | None = None
    web: WebSettings = WebSettings()
    itch: ItchSettings | None = None
