"""Candles and the 24-hour ticker, worked out from trades and kept in a file."""
