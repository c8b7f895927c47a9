"""The read-only web console, and the watch on every node that feeds it and `status --watch`."""
