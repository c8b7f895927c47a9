"""The `twinbook` command line: its subcommands, order files and printed output."""

import os

# Nothing here needs BLAS, whose threads start as numpy is imported and spin on a node's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
