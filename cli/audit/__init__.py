"""The options, runners and output of the read-only commands, such as `replay` and `snapshot`."""
