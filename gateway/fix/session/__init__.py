"""The FIX session layer. It does no I/O of its own, and knows nothing of orders."""
