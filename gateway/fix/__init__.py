"""The FIX acceptor, whose manual is `docs/fix.md`.

The session layer (`session`) has no I/O, and translates each version to and from FIX 4.4.
The order layer (`orders`) turns messages into commands, `executions` turns events into reports, and
`market` serves market data. `acceptor` joins them to clients' sockets (`transport`), the database
(`store`) and the venue (`venue_link`).
"""
