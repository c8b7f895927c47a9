"""The read-only web console, and the polling of nodes that serves it and `status --watch`."""
