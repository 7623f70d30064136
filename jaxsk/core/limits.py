"""The largest requests that are accepted, so that a wrong unit does not hang a machine."""

from jaxsk.core.errors import InputError

#: These catch a wrong unit or a slipped digit before it takes hours or all the memory.
MOST_STEPS = 20_000_000
MOST_RUNS = 10_000_000
MOST_WORK = 1e12  # runs times steps
MOST_HISTORY = 2_000_000
_SECONDS_PER_STEP = 1e-7  # the order of magnitude for a simple law on one core
_BYTES_PER_POINT = 400


def _estimate_time(work: float) -> str:
    seconds = work * _SECONDS_PER_STEP
    return f"{seconds:.3g} s" if seconds < 7200 else f"{seconds / 3600:.3g} h"


def check_steps(steps: float) -> None:
    if steps > MOST_STEPS:
        raise InputError(
            f"needs {steps:.3g} steps (about {_estimate_time(steps)} for each run), over the limit "
            f"of {MOST_STEPS:.0e}; shorten run.duration or lengthen run.sample_time and run.step",
            "run",
        )


def check_runs(runs: int, steps: int) -> None:
    if runs < 1:
        raise InputError("must be at least 1", "runs")
    if runs > MOST_RUNS or runs * steps > MOST_WORK:
        raise InputError(
            f"{runs:.3g} runs of {steps} steps (about {_estimate_time(runs * steps)} on one core) "
            f"are over the limit of {MOST_RUNS:.0e} runs or {MOST_WORK:.0e} steps in all; split "
            "the job over several seeds",
            "runs",
        )


def check_history(steps: int, every: int) -> None:
    if every < 1:
        raise InputError("must be at least 1", "every")
    if steps / every > MOST_HISTORY:
        gigabytes = steps / every * _BYTES_PER_POINT / 1e9
        raise InputError(
            f"a history of {steps // every} points (about {gigabytes:.2g} GB) is over the limit of "
            f"{MOST_HISTORY:.0e}; keep one point in {steps // MOST_HISTORY + 1} or fewer",
            "every",
        )


def check_seed(seed: int) -> None:
    if not 0 <= seed < 2**63:
        raise InputError("must be a whole number from 0 to 2^63 - 1", "seed")
