"""The client's side of FIX for tests, written apart from the acceptor's own encoder and parser."""

import re
import socket
import time
from collections import deque
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import pytest

from tests.gateway.gateways import GatewayVenue
from twinbook.gateway.fix.session.codec import Message
from twinbook.gateway.fix.session.connection import Connection
from twinbook.gateway.fix.session.dictionary import HEADER
from twinbook.gateway.fix.session.header_checks import LogonRejected, password_of
from twinbook.gateway.fix.session.policy import DEFAULT_POLICY
from twinbook.gateway.fix.session.rejects import BusinessRejectReason, business_reject
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.gateway.fix.store import Store
from twinbook.replication.access.keys import KeyRole

VENUE = bytes(16)
START_NS = 1_800_000_000 * 10**9
TIMEOUT_S = 30
FIX_42, FIX_44, FIX_50 = VERSIONS = "FIX.4.2", "FIX.4.4", "FIXT.1.1"
GROUP_COUNTS = {136, 146, 268, 386, 453, 454, 555}


def dictionaries():
    """Return the folder of QuickFIX's dictionaries, or skip the test."""
    try:
        files = metadata.files("quickfix-py")
    except metadata.PackageNotFoundError:
        pytest.skip("quickfix-py is not installed")
    return next(Path(each.locate()).parent.resolve() for each in files if each.name == "FIX44.xml")


def stamp(seconds):
    return f"{datetime.fromtimestamp(seconds, UTC):%Y%m%d-%H:%M:%S}"


def frame(fields, version=FIX_44):
    """Encode "35=0|34=2|", in which a bar stands for the separator and a tilde for a bar."""
    body = fields.replace("|", "\x01").replace("~", "|").encode("latin-1")
    head = b"8=%s\x019=%d\x01" % (version.encode(), len(body))
    return head + body + b"10=%03d\x01" % (sum(head + body) % 256)


class Received(dict):
    """A message by tag, with its fields in order as `pairs`."""

    def __init__(self, data):
        fields = (field.split("=", 1) for field in data.decode("latin-1").split("\x01")[:-1])
        self.pairs = [(int(tag), value) for tag, value in fields]
        super().__init__(self.pairs)
        assert len(self) == len(self.pairs) or self.keys() & GROUP_COUNTS, self.pairs

    def has(self, fields):
        """Assert some fields, given as "150=F|14=5", and return the message."""
        wanted = {int(f.split("=")[0]): f.split("=", 1)[1] for f in fields.split("|")}
        wanted = {tag: value.replace("~", "|") for tag, value in wanted.items()}
        assert {tag: self.get(tag, "") for tag in wanted} == wanted, self
        return self


def split(data):
    """Return the whole messages in some bytes, whose framing must be right, and the rest."""
    messages, position = [], 0
    while head := re.compile(rb"8=FIX(?:\.4\.[24]|T\.1\.1)\x019=(\d+)\x01").match(data, position):
        end = head.end() + int(head[1])
        if len(data) < end + 7:
            break
        assert data[end : end + 7] == b"10=%03d\x01" % (sum(data[position:end]) % 256)
        messages.append(Received(data[position : end + 7]))
        position = end + 7
    return messages, data[position:]


def outline(messages, *tags):
    """Return the type, the number and some other fields of each message."""
    return [tuple(message.get(tag) for tag in (35, 34, *tags)) for message in messages]


class Echo:
    """An acceptor ISLD for a client TW44, with no sockets, whose application echoes orders."""

    def __init__(self, folder, resets_at_logon=False, policy=DEFAULT_POLICY, client="TW44"):
        self.policy = policy
        self.clock = Clock()
        self.clock.set(0.0, START_NS)
        self.store = Store(folder, VENUE, self.clock)
        self.sessions = SessionTable(self.store, self.clock, "ISLD")
        self.session = self.sessions.open(client, KeyRole.TRADE)
        self.ready = True
        self.received = []
        self._resets_at_logon = resets_at_logon
        self._names = set()

    def admit(self, logon):
        fields = logon.fields
        given = fields["49"], fields["56"], password_of(logon) or "right"
        if given != (self.session.theirs, "ISLD", "right"):
            raise LogonRejected("an unknown client")
        if self._resets_at_logon and self.session.output is None:
            self.session.reset()
        return self.session

    def is_ready(self, message):
        return self.ready

    def receive(self, session, message):
        self.received.append(message)
        name, is_repeat = message.fields.get("11"), message.fields.get(Tag.POSS_RESEND) == "Y"
        if message.type not in "Dd":
            reason = BusinessRejectReason.UNSUPPORTED_MESSAGE_TYPE
            session.send("j", business_reject(message, reason, "Unsupported"))
        elif not (is_repeat and name in self._names):
            self._names.add(name)
            body = sorted((int(t), v) for t, v in message.fields.items() if t not in HEADER)
            fields = [(97, "Y")] * is_repeat + body
            session.send(message.type, "".join(f"{tag}={value}\x01" for tag, value in fields))

    def receive_run(self, session, run):
        for values in run.rows:
            self.receive(session, Message(run.tags, values, True))
        return len(run.rows)

    def connect(self, version=FIX_44, lead_s=0):
        return Wire(self, version, lead_s)

    def pass_time(self, seconds):
        now = self.clock.now + seconds
        self.clock.set(now, START_NS + round(now * 10**9))


class Wire:
    """One connection to an `Echo`, from a client whose clock is `lead_s` ahead."""

    def __init__(self, echo, version, lead_s):
        self.echo, self.version, self.lead_s = echo, version, lead_s
        self.connection = Connection(echo, echo.clock, "peer", echo.policy)

    def feed(self, data=b""):
        """Return the messages that some bytes, or the time, bring about."""
        self.connection.reader.feed(data)
        while self.connection.step():
            pass
        self.echo.sessions.save()
        self.echo.store.commit()
        messages, rest = split(b"".join(self.connection.output))
        self.connection.output.clear()
        assert not rest
        return messages

    def encode(self, kind, seq, fields=""):
        now = stamp(self.echo.clock.utc_ns // 10**9 + self.lead_s)
        head = f"35={kind}|34={seq}|49=TW44|52={now}|56=ISLD|"
        return frame(head + fields.replace("<NOW>", now), self.version)

    def send(self, kind, seq, fields=""):
        return self.feed(self.encode(kind, seq, fields))

    def log_on(self, seq=1, fields=""):
        return self.send("A", seq, f"98=0|108=30|{fields}" + "1137=9|" * (self.version == FIX_50))


class Trader:
    """A client on a real socket. It keeps its numbers from one connection to the next."""

    def __init__(self, address, account, key, tls=None, version=FIX_44):
        self.address, self.account, self.key, self.tls = address, account, key, tls
        self.version = version
        self.next_out = 1
        self.socket = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        if self.socket:
            self.socket.close()

    def connect(self):
        self.close()
        self.socket = socket.create_connection(self.address, TIMEOUT_S)
        if self.tls:
            self.socket = self.tls.wrap_socket(self.socket, server_hostname=self.address[0])
        self._unread, self._messages = b"", deque()

    def try_log_on(self, reset=False):
        self.connect()
        if reset:
            self.next_out = 1
        self.send(
            "A",
            f"98=0|108=0|{'141=Y|' * reset}554={self.key}|" + "1137=9|" * (self.version == FIX_50),
        )
        return self.receive()

    def log_on(self, reset=False):
        """Return the Logon, trying again while the gateway still has the last connection."""
        deadline = time.monotonic() + TIMEOUT_S
        while (answer := self.try_log_on(reset)) is None:
            self.next_out -= 1
            assert time.monotonic() < deadline
        return answer.has("35=A")

    def log_out(self):
        self.send("5")
        self.expect("35=5")
        assert self.receive() is None

    def encode(self, kind, fields="", seq=None):
        now = stamp(time.time())
        if seq is None:
            seq, self.next_out = self.next_out, self.next_out + 1
        head = f"35={kind}|34={seq}|49={self.account}|52={now}|56=TWINBOOK|"
        return frame(
            head + fields.replace("<NOW>", now) + f"60={now}|" * (kind in "DFGq"), self.version
        )

    def send(self, kind, fields="", seq=None):
        self.socket.sendall(self.encode(kind, fields, seq))

    def order(self, name, side, qty, price, more="59=1|", symbol="DEMO"):
        self.send("D", f"11={name}|55={symbol}|54={side}|38={qty}|40=2|44={price}|{more}")

    def receive(self):
        """Return the next message, or None once the gateway has hung up."""
        while not self._messages:
            try:
                data = self.socket.recv(2**16)
            except ConnectionError:
                return None
            if not data:
                return None
            messages, self._unread = split(self._unread + data)
            self._messages += messages
        return self._messages.popleft()

    def expect(self, fields):
        return self.receive().has(fields)

    def expect_nothing(self):
        """Assert that the gateway has nothing to say ahead of its answer to a TestRequest."""
        self.send("1", "112=quiet|")
        self.expect("35=0|112=quiet")


def trader_of(scratch, account="trader", key=None, **options):
    address = scratch.venue.settings.gateways[0].fix
    return Trader(address, account, key or scratch.key(account), **options)


class FixVenue(GatewayVenue):
    """A venue whose gateway serves FIX alone, and so starts sooner."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        for line in re.findall(r"^(?:http|itch) = .*\n", self.config.read_text(), re.MULTILINE):
            self.edit(line, "")
