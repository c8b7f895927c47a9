"""What the server of `forking.py` loads once, for all its children."""

import gc
import importlib

from twinbook.ops.node import wiring

for name in (
    "cli.main",
    "cli.audit.replay_runner",
    "cli.orders.fast.parser",
    "cli.sending.run",
    "cli.output.fast_formatter",
    "ops.admin",
    "ops.gateway.process",
    "ops.node.process",
):
    importlib.import_module(f"twinbook.{name}")
wiring.warm_up("pin")
gc.collect()
gc.freeze()
