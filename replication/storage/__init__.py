"""A node's data: the journal, matcher and snapshots in step, and its identity and disk space."""
