"""The compiled fast path for the rows of an order file."""
