"""Everything that talks to a node: the client library, and a gateway's services.

The services are FIX, orders over HTTP, market data and the console. No part of a node is here.
"""
