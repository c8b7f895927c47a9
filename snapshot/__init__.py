"""Engine state to and from LMDB, and start-up from a snapshot and the journal after it."""
