"""Order files: CSV, JSON Lines and the benchmark's binary layout. See `docs/order-files.md`."""

from twinbook.cli.orders.file import OrderFile
from twinbook.cli.orders.symbols import Listings

__all__ = ["Listings", "OrderFile"]
