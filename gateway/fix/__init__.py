"""The FIX 4.4 acceptor, whose manual is `docs/fix.md`.

The session layer (`session`) has no I/O of its own and knows nothing of orders. The order layer
(`orders`) turns messages into commands, and `executions` turns events into reports. `acceptor`
joins them to clients' sockets (`transport`), the database (`store`) and the venue (`venue_link`).
"""
