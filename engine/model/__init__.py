"""The venue's model in Python objects: instruments, settings, commands and events.

Nothing here imports numba, so that a client starts quickly.
"""
