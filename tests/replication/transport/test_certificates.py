"""Reading certificates, against the library that made them."""

from datetime import UTC, datetime

import pytest
import trustme
from cryptography.x509 import OID_CLIENT_AUTH, OID_SERVER_AUTH

from tests.certificates import issue
from twinbook.replication.transport.certificates import read_certificates


@pytest.mark.parametrize(
    ("year", "purposes", "allows_client_auth"),
    [
        (2049, [], True),
        (2050, [OID_SERVER_AUTH], False),
        (2001, [OID_SERVER_AUTH, OID_CLIENT_AUTH], True),
    ],
)
def test_the_end_and_the_purposes_are_read(tmp_path, year, purposes, allows_client_auth):
    end = datetime(year, 2, 3, 4, 5, 6, tzinfo=UTC)
    path, _ = issue(trustme.CA(), tmp_path, "host", *purposes, not_after=end)
    assert read_certificates(path) == [(end.timestamp(), allows_client_auth)]


def test_a_file_that_is_missing_or_cut_short_has_none(tmp_path):
    assert read_certificates(tmp_path / "host.pem") == []
    path, _ = issue(trustme.CA(), tmp_path, "host")
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:2], lines[-1]]))
    assert read_certificates(path) == []
