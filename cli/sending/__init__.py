"""The work of `twinbook send`, which can be cut short and finished. See `docs/order-files.md`."""
