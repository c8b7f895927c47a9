"""The node process: sockets, threads and monitoring around the protocol logic."""
