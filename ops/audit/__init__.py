"""The logic of the read-only tools: replay, verify, dump, diff and shrink.

Nothing here changes a node's data folder.
"""
