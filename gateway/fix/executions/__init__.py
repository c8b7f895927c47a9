"""The FIX report layer, which turns the venue's events into reports."""
