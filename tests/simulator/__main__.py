"""`python -m tests.simulator FIRST [COUNT]` runs seeds. A single seed also prints its log."""

import logging
import sys
import traceback
from collections import Counter

from tests.simulator.chaos import run_seed

first = int(sys.argv[1])
count = int(sys.argv[2]) if len(sys.argv) > 2 else 1
logging.basicConfig(
    level=logging.INFO if count == 1 else logging.CRITICAL + 1, format="%(message)s"
)

outcomes = Counter()
for seed in range(first, first + count):
    try:
        outcomes[run_seed(seed)] += 1
    except Exception:
        outcomes["FAILED"] += 1
        print(f"seed {seed}: {traceback.format_exc(limit=None if count == 1 else -2)}", flush=True)
print(", ".join(f"{number} {outcome}" for outcome, number in outcomes.most_common()))
sys.exit(1 if outcomes["FAILED"] else 0)
