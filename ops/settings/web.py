"""The `web` table of a gateway in `venue.toml`."""

from typing import Annotated

from pydantic import Field, StrictInt

from twinbook.ops.settings.fields import Milliseconds, Section

Count = Annotated[StrictInt, Field(ge=1, le=10**9)]


class WebSettings(Section):
    connections: Count = 16_384
    connections_per_account: Count | None = None
    request_timeout_ms: Milliseconds = 10_000
    answer_timeout_ms: Milliseconds = 10_000
    heartbeat_ms: Milliseconds = 15_000
    idempotency_seconds: Count = 86_400
    recent_events: Annotated[Count, Field(ge=1000, le=4_000_000)] = 250_000
