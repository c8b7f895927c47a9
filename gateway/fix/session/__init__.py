"""The FIX session layer and the translation between versions, with no I/O of their own."""
