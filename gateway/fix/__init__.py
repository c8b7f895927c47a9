"""The FIX 4.4 acceptor. `docs/fix.md` is its manual.

The session layer (`wire`, `validation`, `session`, `connection`) has no I/O of its own and knows
nothing of orders. The order layer turns messages into commands (`entry`) and events into reports
(`executions`). `service` joins both to sockets, the store and the venue.
"""
