"""The witness for any number of hosts: one key in etcd, through its HTTP gateway."""

import socket
import ssl
import time
from base64 import b64decode, b64encode
from collections.abc import Sequence
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests

from twinbook.replication.transport.certificates import Certificate, read_certificates
from twinbook.replication.witness.record import WitnessError, WitnessRecord

RECONNECT_S = 30.0  # an open connection hides an expired certificate, or a new firewall rule
FREE_SPACE = (
    "run `etcdctl compact REVISION`, `etcdctl defrag` and `etcdctl alarm disarm`,"
    ' as "A full etcd" in docs/runbook.md shows'
)

_NO_LOGINS = "etcdserver: authentication is not enabled"
_WAYS_OUT = {
    "etcdserver: mvcc: database space exceeded": FREE_SPACE,
    "etcdserver: permission denied": "grant this node's etcd user `readwrite` on witness.prefix",
}


class EtcdWitness:
    """A witness in etcd. It tries each endpoint in turn, and stays with one that answers."""

    def __init__(
        self,
        endpoints: Sequence[str],
        key: str,
        timeout_s: float,
        *,
        ca_file: Path | None = None,
        certificate: tuple[Path, Path] | None = None,
        login: tuple[str, str] | None = None,
    ) -> None:
        self._endpoints = [endpoint.rstrip("/") for endpoint in endpoints]
        self._key = _text(key.encode())
        self._timeout_s = timeout_s
        self._login = login
        self._token = ""
        self._ca_file, self._certificate = ca_file, certificate
        self._reconnect_at = 0.0
        self._session = requests.Session()
        self._session.trust_env = False  # no proxy or netrc stands between a node and its witness
        self._session.verify = str(ca_file) if ca_file else True
        if certificate:
            self._session.cert = (str(certificate[0]), str(certificate[1]))

    def read(self) -> WitnessRecord | None:
        """Return the record, if one has been written. etcd's reads are linearizable."""
        return _record_in(self._call("kv/range", {"key": self._key}))

    def swap(self, expected: WitnessRecord | None, new: WitnessRecord) -> WitnessRecord | None:
        """Write `new` if the record is `expected`, and return the record that then stands.

        Trying again at another endpoint is safe: if the first try was applied, the second finds
        `new` standing.
        """
        if expected is None:
            test = {"target": "CREATE", "create_revision": "0"}
        else:
            test = {"target": "VALUE", "value": _text(expected.to_bytes())}
        transaction = {
            "compare": [{"key": self._key, "result": "EQUAL", **test}],
            "success": [{"request_put": {"key": self._key, "value": _text(new.to_bytes())}}],
            "failure": [{"request_range": {"key": self._key}}],
        }
        answer = self._call("kv/txn", transaction)
        return (
            new if answer.get("succeeded") else _record_in(answer["responses"][0]["response_range"])
        )

    def try_write(self) -> None:
        """Send a put of the record's key under a condition that never holds.

        etcd checks its quota and the user's permissions for both branches of a transaction, and
        commits it to a majority. A branch that is not taken adds nothing to its history.
        """
        if time.monotonic() >= self._reconnect_at:
            self._reconnect_at = time.monotonic() + RECONNECT_S
            self._session.close()
        never = {"key": self._key, "target": "VERSION", "result": "LESS", "version": "0"}
        put = {"request_put": {"key": self._key, "value": _text(b"trial")}}
        self._call("kv/txn", {"compare": [never], "success": [put]})

    def alarms(self) -> list[str]:
        """Return the cluster's alarms, such as `memberID:1 alarm:NOSPACE`."""
        return [each.strip() for each in self._call("maintenance/status", {}).get("errors", [])]

    def server_certificate(self) -> Certificate | None:
        """Return the certificate of the endpoint in use, if it shows one that we trust."""
        url = urlsplit(self._endpoints[0])
        if url.scheme != "https":
            return None
        with suppress(OSError, ValueError):
            context = ssl.create_default_context(cafile=self._ca_file)
            if self._certificate:
                context.load_cert_chain(*self._certificate, password="")
            with (
                socket.create_connection((url.hostname, url.port or 443), self._timeout_s) as plain,
                context.wrap_socket(plain, server_hostname=url.hostname) as secured,
            ):
                return Certificate.from_der(secured.getpeercert(binary_form=True) or b"")
        return None

    def _call(self, method: str, body: dict[str, Any]) -> Any:
        failures = []
        for _ in range(len(self._endpoints)):
            try:
                return self._call_logged_in(method, body)
            except (OSError, ValueError) as error:  # the bases of all that requests raises
                failures.append(f"{self._endpoints[0]}: {self._explain(error)}")
                self._endpoints.append(self._endpoints.pop(0))
                # A restored or rebuilt cluster does not refuse an old token: it leaves it waiting.
                self._token = ""
        raise WitnessError(f"cannot use etcd at {'; '.join(sorted(failures))}")

    def _explain(self, error: Exception) -> str:
        cause = str(_root_cause(error))
        advice = _WAYS_OUT.get(cause) or self._certificate_fault(error)
        return f"{cause} ({advice})" if advice else cause

    def _certificate_fault(self, error: Exception) -> str:
        if isinstance(error, requests.HTTPError):
            # The gateway calls its own server as a client, with the server's certificate.
            is_cut_off = error.response.status_code == HTTPStatus.SERVICE_UNAVAILABLE
            is_cut_off &= not str(error).startswith("etcdserver:")
            if is_cut_off and (its := self.server_certificate()) and not its.allows_client_auth:
                return (
                    "etcd's own certificate lacks clientAuth, which its HTTP gateway needs under"
                    " --client-cert-auth; issue it with both serverAuth and clientAuth"
                )
        elif self._certificate and (chain := read_certificates(path := self._certificate[0])):
            if not chain[0].allows_client_auth:
                return f"{path} lacks clientAuth; issue it with that usage"
            if chain[0].expires_at < time.time():
                return f"{path} has expired; renew it"
        return ""

    def _call_logged_in(self, method: str, body: dict[str, Any]) -> Any:
        if self._login is None:
            return self._post(method, body)
        if self._token:
            try:
                return self._post(method, body)
            except requests.HTTPError:
                self._token = ""  # it may have expired
        name, password = self._login
        try:
            answer = self._post("auth/authenticate", {"name": name, "password": password})
        except requests.HTTPError as error:
            if str(error) != _NO_LOGINS:
                raise
        else:
            self._token = answer["token"]
        return self._post(method, body)

    def _post(self, method: str, body: dict[str, Any]) -> Any:
        headers = {"Authorization": self._token} if self._token else {}
        url = f"{self._endpoints[0]}/v3/{method}"
        response = self._session.post(url, json=body, headers=headers, timeout=self._timeout_s)
        if not response.ok:
            raise requests.HTTPError(_error_text(response), response=response)
        answer = response.json()
        if not isinstance(answer, dict) or "header" not in answer:
            raise ValueError("the answer is not etcd's")
        return answer


def _text(data: bytes) -> str:
    return b64encode(data).decode()


def _record_in(answer: Any) -> WitnessRecord | None:
    found = answer.get("kvs")
    return WitnessRecord.from_bytes(b64decode(found[0].get("value", ""))) if found else None


def _error_text(response: requests.Response) -> str:
    if response.status_code == HTTPStatus.NOT_FOUND:
        return "it has no /v3 gateway, which takes etcd 3.4 or later with `enable-grpc-gateway`"
    try:
        return str(response.json()["message"])
    except (ValueError, KeyError, TypeError):
        return response.text[:200].strip() or f"HTTP status {response.status_code}"


def _root_cause(error: BaseException) -> BaseException:
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return error
