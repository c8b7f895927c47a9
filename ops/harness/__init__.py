"""Scratch venues, synthetic load and reconciliation, for drills, benchmarks and tests."""
