"""The two order books, `pin` and `ladder`, which give the same events."""
