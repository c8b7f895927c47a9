"""The FIX order layer, which turns messages into commands and events into reports."""
