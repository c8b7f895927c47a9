"""Venue settings, the node process and drills."""
