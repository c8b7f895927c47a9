"""What the server of `forking.py` loads once, for all its children."""

import gc
import importlib

from twinbook.engine import matcher
from twinbook.replication.access import entitlements

for name in ("main", "sending", "changing", "audit.replaying", "orders.clean", "output.clean"):
    importlib.import_module(f"twinbook.cli.{name}")
for name in ("node", "gateway"):
    importlib.import_module(f"twinbook.ops.{name}")
matcher.warm_up()
entitlements.warm_up()
gc.collect()
gc.freeze()
