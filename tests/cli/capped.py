"""`python -m tests.cli.capped ...` is the `twinbook` command with little memory to spare."""

import resource

import psutil

from twinbook.cli.main import main

SPARE_BYTES = 400 * 2**20

if __name__ == "__main__":
    limit = psutil.Process().memory_info().vms + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    main()
