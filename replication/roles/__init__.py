"""The primary and standby roles, and the replica that moves between them."""
