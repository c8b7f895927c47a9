"""The poller for systems without epoll serves a reactor as epoll does."""

import socket

from twinbook.ops.harness.scratch_venue import wait_for
from twinbook.replication.messages.client import Commands
from twinbook.replication.transport import poller, reactor
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.link import Link


def test_a_long_message_and_a_hang_up_arrive(monkeypatch):
    monkeypatch.setattr(reactor, "new_poller", poller.SelectorPoller)
    server = socket.create_server(("127.0.0.1", 0))
    monkeypatch.setattr(reactor, "listening_socket", lambda _: server)
    sockets, near, accepted = reactor.Reactor(), Link(), []
    address = Address(*server.getsockname())
    sockets.listen(address, accepted.append)
    sockets.dial(address, near)
    near.send(Commands(7, bytes(900_000)))
    message = wait_for(lambda: sockets.poll(0.1) or (accepted and accepted[0].receive()), "it")
    assert (message.first_request, len(message.data)) == (7, 900_000)
    near.close()
    wait_for(lambda: sockets.poll(0.1) or accepted[0].ended, "the hang-up")
    sockets.close()
