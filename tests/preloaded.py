"""What the server of `forking.py` loads once, for all its children."""

import gc
import importlib

from twinbook.engine import matcher
from twinbook.replication.access import entitlements

for name in (
    "cli.main",
    "cli.audit.replay_runner",
    "cli.orders.fast_parser",
    "cli.orders.sender",
    "cli.output.fast_formatter",
    "ops.admin",
    "ops.gateway.process",
    "ops.node.process",
):
    importlib.import_module(f"twinbook.{name}")
matcher.warm_up()
entitlements.warm_up()
gc.collect()
gc.freeze()
