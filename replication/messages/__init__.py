"""The messages of the native protocol, between the nodes, with clients and with the operator."""
