"""`python -m tests.random_programs [MINUTES [FIRST_SEED]]`. It exits with 1 on any difference."""

import collections
import itertools
import os
import sys
import time
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

os.environ["JAXSK_CACHE"] = ""  # no program comes twice
os.environ["JAX_NUM_CPU_DEVICES"] = "1"

from tests.random_programs.checks import REFUSED, Report, check


def new_worker():
    """A process apart, since XLA's compiler can crash. It is renewed to free its programs."""
    return ProcessPoolExecutor(1, max_tasks_per_child=20)


def after_a_crash(seed):
    """A crash is a difference, unless plain JAX crashes on that program too."""
    try:
        with new_worker() as alone:
            alone.submit(check, seed, back_ends={}).result()
    except BrokenProcessPool:
        print(f"seed {seed}: plain JAX crashes, so there is nothing to compare with", flush=True)
        return REFUSED
    return Report(["a back end crashes"], collections.Counter())


minutes = float(sys.argv[1]) if len(sys.argv) > 1 else 60.0
first = int(sys.argv[2]) if len(sys.argv) > 2 else int(time.time())
end = time.monotonic() + 60 * minutes
totals = collections.Counter()
worker = new_worker()
for seed in itertools.count(first):
    try:
        report = worker.submit(check, seed).result()
    except BrokenProcessPool:
        report = after_a_crash(seed)
        worker = new_worker()
    totals.update(report.counts, programs=1, differences=len(report.differences))
    for difference in report.differences:
        print(f"seed {seed}: {difference}", flush=True)
    if time.monotonic() > end:
        break
worker.shutdown()
print(f"seeds {first} to {seed}:", ", ".join(f"{n:,} {what}" for what, n in totals.items()))
sys.exit(bool(totals["differences"]))
