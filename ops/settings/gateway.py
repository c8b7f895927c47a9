"""The `[[gateways]]` of `venue.toml`. A service that is given no address does not run."""

import re
from datetime import time
from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, Field, PlainValidator, StrictBool, StrictInt, model_validator

from twinbook.ops.settings.fields import Endpoint, FilePath, Section
from twinbook.ops.settings.web import WebSettings
from twinbook.replication.transport.address import Address


def _require_ipv4(address: Address) -> Address:
    try:
        IPv4Address(address.host)
    except ValueError:
        raise ValueError(f"must have an IPv4 address as its host, not {address.host!r}") from None
    return address


def _time_of_day(value: Any) -> time:
    if not re.fullmatch(r"([01][0-9]|2[0-3])(:[0-5][0-9]){1,2}", str(value)):
        raise ValueError(f'must be a local time such as "17:00:00", not {value!r}')
    return time.fromisoformat(str(value))


UdpEndpoint = Annotated[Endpoint, AfterValidator(_require_ipv4)]
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS = get_args(Weekday)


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
    """One `[[gateways]]` table: a gateway's folder, and the settings of its services."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,32}$")]  # part of its senders' names
    data: FilePath

    fix: Endpoint | None = None
    fix_connections: Annotated[StrictInt, Field(ge=1)] = 12_000
    fix_reset_time: Annotated[time, PlainValidator(_time_of_day)] | None = None
    fix_reset_day: Weekday | None = None
    fix_strict_tags: StrictBool = False
    fix_cancel_on_disconnect: StrictBool = False

    http: Endpoint | None = None
    web: WebSettings = WebSettings()
    itch: ItchSettings | None = None

    @model_validator(mode="after")
    def _check_reset(self) -> Self:
        if self.fix_reset_day and self.fix_reset_time is None:
            raise ValueError("`fix_reset_day` needs a `fix_reset_time`")
        return self
