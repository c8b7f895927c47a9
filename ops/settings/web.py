"""The `web` table of a gateway in `venue.toml`."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field, StrictInt

from twinbook.engine.model.times import DAY_SECONDS
from twinbook.ops.settings.fields import Milliseconds, Section

Count = Annotated[StrictInt, Field(ge=1, le=10**9)]


def _origin(text: str) -> str:
    """Return an origin as a browser sends it."""
    origin = text.lower().removesuffix("/")
    if not re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:[0-9]+)?", origin):
        raise ValueError(f'must be like "https://app.example.com", or be "*"; not {text!r}')
    return origin.removesuffix(":443" if origin.startswith("https:") else ":80")


class WebSettings(Section):
    connections: Count = 16_384
    connections_per_account: Count | None = None
    request_timeout_ms: Milliseconds = 10_000
    answer_timeout_ms: Milliseconds = 10_000
    heartbeat_ms: Milliseconds = 15_000
    idempotency_seconds: Count = 86_400
    recent_events: Annotated[Count, Field(ge=1000, le=4_000_000)] = 250_000
    history_seconds: Count = 30 * DAY_SECONDS
    history_bytes: Annotated[StrictInt, Field(ge=2**20)] = 4 * 2**30
    allowed_origins: tuple[Annotated[str, AfterValidator(_origin)], ...] | None = None
