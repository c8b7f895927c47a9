"""A node's server for clients: it admits them, sequences their commands and sends events."""
