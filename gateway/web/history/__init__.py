"""Ended orders, fills and positions, which are derived from events on a thread of their own."""
