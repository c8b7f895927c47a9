"""A package, so that the venue which its tests share stops after the last of them."""
