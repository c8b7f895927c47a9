"""Connections: framing, the handshake, and the sockets and TLS that carry them."""
