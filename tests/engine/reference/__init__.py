"""The rules in plain Python, written to be obviously right and with no thought of speed.

It keeps lists and sorts them, tries every tick of an auction, and learns whether an order can fill
by filling it and taking that back.
"""
