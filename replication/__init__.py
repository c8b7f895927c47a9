"""A node: the sequencer, the roles, the two gates, catch-up and the witness.

The protocol logic does no networking, reads no clock and starts no thread. It takes messages from
`Link` buffers and the time from an `Environment`, and leaves there the connections and the slow
work that it wants. A node process serves those with sockets and threads, the simulator with a seed.
"""
