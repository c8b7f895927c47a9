"""Failure detection, the election, promotion and the pair's membership at the witness."""
