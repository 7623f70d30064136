"""`python -m tests.random_programs [MINUTES [FIRST_SEED]]`. It exits with 1 on any difference."""

import collections
import itertools
import os
import sys
import time

os.environ["JAXSK_CACHE"] = ""  # no program comes twice
os.environ["JAX_NUM_CPU_DEVICES"] = "1"

from tests.random_programs.checks import check, forget_programs

minutes = float(sys.argv[1]) if len(sys.argv) > 1 else 60.0
first = int(sys.argv[2]) if len(sys.argv) > 2 else int(time.time())
end = time.monotonic() + 60 * minutes
totals = collections.Counter()
for seed in itertools.count(first):
    report = check(seed)
    totals.update(report.counts, programs=1, differences=len(report.differences))
    for difference in report.differences:
        print(f"seed {seed}: {difference}", flush=True)
    if time.monotonic() > end:
        break
    if seed % 10 == 0:
        forget_programs()
print(f"seeds {first} to {seed}:", ", ".join(f"{n:,} {what}" for what, n in totals.items()))
sys.exit(bool(totals["differences"]))
