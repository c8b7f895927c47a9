"""`twinbook sink`: a venue's orders, trades and balance changes, kept current in PostgreSQL."""
