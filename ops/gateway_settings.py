"""The `[[gateways]]` of `venue.toml`. A service that is given no address does not run."""

from typing import Annotated

from pydantic import Field

from twinbook.ops.sections import Endpoint, FilePath, Section

_TEMPLATE = """
[[gateways]]
name = "gateway"
data = "gateway"
http = "127.0.0.1:{11}"
"""


class GatewaySettings(Section):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,32}$")]  # part of its senders' names
    data: FilePath

    http: Endpoint | None = None


def first_gateway(port: int) -> str:
    """Return the entry of a new venue. In the template, `{n}` is the venue's first port plus n."""
    return _TEMPLATE.format(*range(port, port + 20))
