"""The logic of the read-only tools. None of it writes to a data folder."""
