"""Snapshots of the engine's state in LMDB, and start-up from one and the journal after it."""
