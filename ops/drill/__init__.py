"""Failover drills: real processes, real load, a fault, and a check of every event."""
