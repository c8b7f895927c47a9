"""The two facts of an X.509 certificate that `ssl` does not give: its end, and its purposes."""

import re
from base64 import b64decode
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----")
_VERSION, _EXTENSIONS, _SHORT_TIME = 0xA0, 0xA3, 0x17  # DER tags
_EXTENDED_KEY_USAGE = bytes.fromhex("551d25")
_CLIENT_PURPOSES = {bytes.fromhex("2b06010505070302"), bytes.fromhex("551d2500")}  # clientAuth, any


class Certificate(NamedTuple):
    """When a certificate expires, and whether a client may present it. Nothing is verified."""

    expires_at: int  # seconds since 1970
    allows_client_auth: bool

    @classmethod
    def from_der(cls, der: bytes) -> "Certificate":
        """Decode, or raise ValueError."""
        try:
            signed = _elements(_elements(der)[0].value)[0]
            fields = [each for each in _elements(signed.value) if each.tag != _VERSION]
            _serial, _algorithm, _issuer, validity, *rest = fields
            _not_before, not_after = _elements(validity.value)
            return cls(_seconds(not_after), _allows_client_auth(rest))
        except IndexError:
            raise ValueError("the certificate is cut short") from None


def read_certificates(path: Path) -> list[Certificate]:
    """Return those of a PEM file. A file that TLS itself would refuse has none."""
    try:
        return [Certificate.from_der(b64decode(each)) for each in _PEM.findall(path.read_bytes())]
    except (OSError, ValueError):
        return []


class _Element(NamedTuple):
    tag: int
    value: bytes


def _elements(der: bytes) -> list[_Element]:
    elements, at = [], 0
    while at < len(der):
        tag, length, start = der[at], der[at + 1], at + 2
        if length & 0x80:  # the low bits count the bytes that hold the length
            start += length & 0x7F
            length = int.from_bytes(der[at + 2 : start])
        at = start + length
        elements.append(_Element(tag, der[start:at]))
    return elements


def _seconds(time: _Element) -> int:
    text = time.value.decode()
    if time.tag == _SHORT_TIME:
        text = ("19" if text >= "50" else "20") + text
    return int(datetime.strptime(text, "%Y%m%d%H%M%SZ").replace(tzinfo=UTC).timestamp())


def _allows_client_auth(fields: list[_Element]) -> bool:
    for field in (each for each in fields if each.tag == _EXTENSIONS):
        for extension in _elements(_elements(field.value)[0].value):
            name, *_critical, content = _elements(extension.value)
            if name.value == _EXTENDED_KEY_USAGE:
                purposes = _elements(_elements(content.value)[0].value)
                return any(each.value in _CLIENT_PURPOSES for each in purposes)
    return True
