"""What `twinbook bench` measures. `docs/performance.md` explains each figure."""
