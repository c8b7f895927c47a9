"""TLS and rate limits, as `venue.toml` sets them for any process of the venue."""

import ssl

from twinbook.engine.errors import InputError
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.transport import tls
from twinbook.replication.transport.address import Address


def dialling_context(settings: VenueSettings) -> ssl.SSLContext | None:
    """Return the TLS context for calling a node, if the venue uses TLS."""
    return tls.client_context(settings.tls.ca_file) if settings.tls else None


def listening_context(settings: VenueSettings, *addresses: Address) -> ssl.SSLContext | None:
    """Return the TLS context for listening at some addresses, or None where they may do without."""
    if settings.tls:
        if not (settings.tls.cert_file and settings.tls.key_file):
            raise InputError("[tls] needs a cert_file and a key_file on a host that listens")
        return tls.server_context(settings.tls.cert_file, settings.tls.key_file)
    for address in addresses:
        if not (address.is_loopback or settings.allow_plaintext):
            raise InputError(
                f"{address} is not a loopback address: set [tls], or else allow_plaintext = true"
            )
    return None


def rate_limits(settings: VenueSettings) -> RateLimits:
    """Return the configured rate limits, with every token bucket full."""
    return RateLimits(settings.limits.commands_per_second, settings.limits.accounts)
