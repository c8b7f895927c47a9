"""The native protocol: the node's side of it, and the client."""
