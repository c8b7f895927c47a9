"""Spreads: instruments whose every fill is a trade on each of several outrights, their legs.

These rules count in ranks, where a price is an ask's and a bid's is negated. The orders of a match
across books then trade exactly if their ranks, each times its leg's weight, add up to zero or less.
"""
