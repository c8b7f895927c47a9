"""Replay and audit from Python: journals and snapshots as objects, and as Arrow tables."""
