"""A client's view of several partitions as one venue: one catalog, one count of requests."""
