"""The bytes of a client's whole conversation with a node, with fixed nonces."""

from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action, Event
from twinbook.gateway.client.session import Session
from twinbook.replication.messages.client import Events, Listed, Ready, Welcome
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import (
    Authority,
    Credential,
    ServerHandshake,
    verifier_of,
)
from twinbook.replication.transport.link import Link

KEY, VENUE = "a key that guards nothing", b"sixteen byte id."


def converse():
    """Return who says what, in hexadecimal, up to an order's answer and the goodbye."""
    env, node, said = Environment(lambda count: bytes(range(count))), Link(), []
    credentials = [Credential(Authority.ACCOUNT, "alice", KEY)]
    session = Session(env, ["a"], credentials, venue=VENUE, known_rules=1)
    listener = ServerHandshake(env, node, VENUE, lambda *_: [verifier_of(KEY)])
    session.step()
    (dial,) = env.take_actions()

    def carry(speaker, source, target):
        if data := b"".join(source.outgoing):
            source.mark_sent(len(data))
            target.feed(data)
            said.append(f"{speaker} {data.hex()}")

    def exchange(*messages):
        for message in messages:
            node.send(message)
        carry("node", node, dial.link)
        session.step()
        carry("client", dial.link, node)
        listener.step()

    exchange()
    exchange(Ready(1))
    exchange(Listed([Instrument.of("ACME", "0.25", "0.001")], ["alice"]), Welcome(1, 0, 3))
    session.submit(order_command(session.catalog, Action.NEW, "x", side="buy", price=10, qty=1))
    exchange()
    answer = Event.zeros(1)
    answer["seq"], answer["sender"], answer["request"] = 4, 1, 1
    exchange(Events(4, b"h" * 16, answer.data))
    assert not session.unanswered
    session.say_goodbye()
    exchange()
    return said
