"""The FIX 4.4 acceptor. `docs/fix.md` is its manual.

The session layer (`wire`, `validation`, `session`, `connection`) has no I/O of its own and knows
nothing of orders. The order layer (`floor`, with a `blotter` for each partition) turns messages
into commands (`entry`, `express`) and events into reports (`executions`). `service` joins both to
sockets (`ports`), the store and the venue (`uplink`).
"""
