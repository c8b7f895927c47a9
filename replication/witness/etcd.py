"""The witness for any number of hosts: one key in etcd, through its HTTP gateway."""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from http import HTTPStatus
from pathlib import Path
from typing import Any

import requests

from twinbook.replication.witness.record import WitnessError, WitnessRecord

_NO_LOGINS = "etcdserver: authentication is not enabled"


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

    def _call(self, method: str, body: dict[str, Any]) -> Any:
        failures = []
        for _ in range(len(self._endpoints)):
            try:
                return self._call_logged_in(method, body)
            except (OSError, ValueError) as error:  # the bases of all that requests raises
                failures.append(f"{self._endpoints[0]}: {_root_cause(error)}")
                self._endpoints.append(self._endpoints.pop(0))
                # A restored or rebuilt cluster does not refuse an old token: it leaves it waiting.
                self._token = ""
        raise WitnessError(f"cannot use etcd at {'; '.join(sorted(failures))}")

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
