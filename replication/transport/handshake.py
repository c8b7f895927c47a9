"""The handshake of every connection: each end proves that it knows a key, and no key is sent.

As in SCRAM, the server needs only a key's verifier, SHA-256 applied twice. The client sends the
key's single hash masked with an HMAC of both nonces, and the server signs the same nonces.
"""

import hashlib
import hmac
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import product
from typing import NamedTuple

from twinbook.replication.transport.codec import PROTOCOL_VERSION, Control, Message, ProtocolError
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.link import Link

NONCE_BYTES = 16
LOGON_TIMEOUT_S = 10.0
PROOFS_PER_STEP = 64
PROOF_BYTES = 32


class Authority(StrEnum):
    ACCOUNT = "account"
    OPERATOR = "operator"
    PEER = "peer"  # the pair's other node
    NODE = "node"  # any node of the partition, with the peer's key, for gossip or as a replica


class Credential(NamedTuple):
    authority: Authority
    name: str  # of an account or a node; otherwise empty
    key: str


class Proof(NamedTuple):
    authority: Authority
    name: str
    proof: bytes  # a node may append that of a second key, which release 0.1.0 ignores


Verifiers = Callable[[Authority, str], list[bytes]]
"""Looks up the verifiers of the keys with which someone may log on."""


@dataclass
class Greeting(Control, kind=1):
    version: int
    venue: bytes
    nonce: bytes


@dataclass
class Logon(Control, kind=2):
    version: int
    nonce: bytes
    proofs: list[Proof]


@dataclass
class Admitted(Control, kind=3):
    signature: bytes


@dataclass
class Refused(Control, kind=4):
    """A refusal, which may come at any time. Asking again will not help."""

    reason: str


class Refusal(ProtocolError):
    """The error raised when one end will not deal with the other."""


def verifier_of(key: str) -> bytes:
    """Return what a server needs to know of a key."""
    return _hash(_hash(key.encode(errors="replace")))


class ClientHandshake:
    """The handshake of the end that dialled."""

    def __init__(
        self,
        env: Environment,
        link: Link,
        venue: bytes | None,
        credentials: Sequence[Credential],
        second_key: str | None = None,
    ) -> None:
        """The other end may know `second_key` instead of the key of a sole credential."""
        self.link = link
        self.admitted = False
        self._venue = venue
        self._credentials = credentials
        self._nonce = env.random_bytes(NONCE_BYTES)
        self._second_key = second_key
        self._signatures: list[bytes] = []  # of which the other end must give one

    def step(self) -> bool:
        """Return whether the handshake is complete, or raise ProtocolError."""
        while not self.admitted and (message := self.link.receive()):
            self._handle(message)
        return self.admitted

    def _handle(self, message: Message) -> None:
        if isinstance(message, Refused):
            raise Refusal(message.reason)
        if isinstance(message, Greeting) and not self._signatures:
            self._log_on(message)
        elif isinstance(message, Admitted) and self._signatures:
            if not any(hmac.compare_digest(message.signature, each) for each in self._signatures):
                raise Refusal("the other end does not know our key")
            self.admitted = True
        else:
            raise unexpected(message)

    def _log_on(self, greeting: Greeting) -> None:
        if self._venue not in (None, greeting.venue):
            raise Refusal("another venue is listening at that address")
        nonces = greeting.nonce + self._nonce
        proofs = [Proof(who, name, _prove(key, nonces)) for who, name, key in self._credentials]
        self._signatures = [_sign([verifier_of(each.key) for each in self._credentials], nonces)]
        if key := self._second_key:
            (first,) = proofs
            proofs = [first._replace(proof=first.proof + _prove(key, nonces))]
            self._signatures.append(_sign([verifier_of(key)], nonces))
        self.link.send(Logon(PROTOCOL_VERSION, self._nonce, proofs))


class ServerHandshake:
    """The handshake of the end that was dialled."""

    def __init__(self, env: Environment, link: Link, venue: bytes, verifiers: Verifiers) -> None:
        self.link = link
        self.proved: list[tuple[str, bytes]] = []  # each name, and the verifier of its key
        self.authority: Authority | None = None  # of the first proof
        self.admitted = False
        self.before_admitting: Callable[[], None] | None = None  # it may raise Refusal
        self._logon: Logon | None = None
        self._env = env
        self._verifiers = verifiers
        self._nonce = env.random_bytes(NONCE_BYTES)
        self._deadline = env.now + LOGON_TIMEOUT_S
        link.send(Greeting(PROTOCOL_VERSION, venue, self._nonce))

    @property
    def is_late(self) -> bool:
        """Whether the time for logging on has passed."""
        return self._env.now > self._deadline

    def step(self) -> bool:
        """Return whether the handshake is complete, or raise ProtocolError."""
        if self.admitted:
            return True
        if self._logon is None and (message := self.link.receive()):
            self._logon = _checked_logon(message)
            self.authority = self._logon.proofs[0].authority
        if self._logon:
            self._check_some(self._logon)
        if self.is_late and not self.admitted:
            self.link.close()
        return self.admitted

    def _check_some(self, logon: Logon) -> None:
        """A logon with many keys takes several steps."""
        nonces, proofs = self._nonce + logon.nonce, logon.proofs[len(self.proved) :]
        self.proved += [
            (each.name, self._verify(each, nonces)) for each in proofs[:PROOFS_PER_STEP]
        ]
        if len(proofs) > PROOFS_PER_STEP:
            self.link.wake_logic()
            return
        if self.before_admitting:
            self.before_admitting()
        self.admitted, self._logon = True, None
        self.link.send(Admitted(_sign([verifier for _, verifier in self.proved], nonces)))

    def _verify(self, proof: Proof, nonces: bytes) -> bytes:
        is_peer = proof.authority in (Authority.PEER, Authority.NODE)
        offers = [proof.proof, proof.proof[PROOF_BYTES:]] if is_peer else [proof.proof]
        for verifier, offer in product(self._verifiers(proof.authority, proof.name), offers):
            if hmac.compare_digest(_hash(_masked(offer, verifier, nonces)), verifier):
                return verifier
        if is_peer:
            raise Refusal(
                "the key for the peer is wrong or revoked; copy the newest secrets/peer.key to"
                " both hosts"
            )
        who = f"the account {proof.name[:64]!r}" if proof.name else f"the {proof.authority}"
        raise Refusal(
            f"the key for {who} is wrong, revoked, or was never added with `twinbook key add`"
        )


def unexpected(message: Message) -> ProtocolError:
    """Describe a message that has no place where it came."""
    return ProtocolError(f"a {type(message).__name__} message was not expected")


def refuse(link: Link, error: Exception) -> None:
    """Say why, and hang up."""
    link.send(Refused(str(error)))
    link.close()


def _checked_logon(message: Message) -> Logon:
    if not isinstance(message, Logon):
        raise unexpected(message)
    if message.version != PROTOCOL_VERSION:
        raise Refusal(f"this node speaks protocol {PROTOCOL_VERSION}, not {message.version}")
    if not message.proofs:
        raise Refusal("a logon needs a key")
    return message


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _prove(key: str, nonces: bytes) -> bytes:
    return _masked(_hash(key.encode()), verifier_of(key), nonces)


def _masked(secret: bytes, verifier: bytes, nonces: bytes) -> bytes:
    mask = hmac.digest(verifier, b"caller" + nonces, "sha256")
    return bytes(a ^ b for a, b in zip(secret, mask, strict=False))


def _sign(verifiers: list[bytes], nonces: bytes) -> bytes:
    return hmac.digest(b"".join(verifiers), b"listener" + nonces, "sha256")
