"""When the certificates that `venue.toml` names expire."""

from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from twinbook.engine.model.times import DAY_SECONDS
from twinbook.ops.settings.venue import EtcdWitnessSettings, TlsSettings
from twinbook.replication.transport.certificates import read_certificates

RENEW_DAYS = 30


class Expiry(NamedTuple):
    """A certificate's name, and its end in seconds since 1970."""

    name: str
    at: int

    def is_near(self, now: float) -> bool:
        """Tell whether it is time to renew the certificate."""
        return self.at - now < RENEW_DAYS * DAY_SECONDS

    def describe(self, now: float) -> str:
        """Say when it expires, or did."""
        verb = "expired" if self.at < now else "expires"
        return f"{self.name} {verb} on {datetime.fromtimestamp(self.at, UTC):%Y-%m-%d at %H:%M} UTC"


def expiries(section: object) -> list[Expiry]:
    """Read the certificate and the authority of `[tls]` or `[witness]`, if it has them.

    A chain ends with its first link to expire, and a bundle of authorities with its last.
    """
    if not isinstance(section, TlsSettings | EtcdWitnessSettings):
        return []
    return [*_ends(section.cert_file)[:1], *_ends(section.ca_file)[-1:]]


def _ends(path: Path | None) -> list[Expiry]:
    certificates = read_certificates(path) if path else []
    return sorted(Expiry(f"the certificate {path}", each.expires_at) for each in certificates)
