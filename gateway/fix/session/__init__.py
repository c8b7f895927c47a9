"""The FIX session layer, which does no I/O of its own and knows nothing of orders."""
