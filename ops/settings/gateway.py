"""The `[[gateways]]` of `venue.toml`. A service that is given no address does not run."""

from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictInt, model_validator

from twinbook.ops.settings.fields import Endpoint, FilePath, Section
from twinbook.ops.settings.web import WebSettings
from twinbook.replication.transport.address import Address


def _require_ipv4(address: Address) -> Address:
    try:
        IPv4Address(address.host)
    except ValueError:
        raise ValueError(f"must have an IPv4 address as its host, not {address.host!r}") from None
    return address


UdpEndpoint = Annotated[Endpoint, AfterValidator(_require_ipv4)]


class ItchSettings(Section):
    """A gateway's `itch` table: its market data over UDP, and who may ask for retransmission."""

    to: list[UdpEndpoint] = Field(min_length=1, max_length=64)
    retransmit: UdpEndpoint
    port_step: Annotated[StrictInt, Field(ge=1, lt=2**16)] = 20  # from one partition to the next
    allow: list[IPv4Network] = [IPv4Network("127.0.0.0/8")]
    interface: IPv4Address = IPv4Address("127.0.0.1")
    ttl: Annotated[StrictInt, Field(ge=0, le=255)] = 1
    history_bytes: Annotated[StrictInt, Field(ge=2**16, le=2**30)] = 32 * 2**20
    session: Annotated[str, Field(pattern=r"^[A-Za-z0-9]{10}$")] | None = None

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        if not self.retransmit.is_loopback and "allow" not in self.model_fields_set:
            raise ValueError(
                f"{self.retransmit} is not a loopback address, and UDP has no TLS:"
                " list the networks that may ask for retransmissions in `allow`"
            )
        if IPv4Address(self.retransmit.host).is_multicast or self.retransmit in self.to:
            raise ValueError("`retransmit` must be an address of this host that is not in `to`")
        return self


class GatewaySettings(Section):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,32}$")]  # part of its senders' names
    data: FilePath

    fix: Endpoint | None = None
    fix_connections: Annotated[StrictInt, Field(ge=1)] = 12_000

    http: Endpoint | None = None
    web: WebSettings = WebSettings()
    itch: ItchSettings | None = None
