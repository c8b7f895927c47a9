"""The measurements of `twinbook bench`. `docs/performance.md` explains each figure."""
