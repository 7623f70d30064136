"""Choosing among the gains that a search finds, and putting the best before unseen draws."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxsk.analysis.checks import NOT_SHOWN, VISITED, WHOLE_RANGE
from jaxsk.core.hooks import Progress
from jaxsk.tuner.space import Point
from jaxsk.tuner.validation import Validator, Verdict

#: Each look at new draws, and its share of the risk. They add up to one, so retries are paid for.
VALIDATIONS = {
    "validation": 0.5,
    "second validation": 0.25,
    "third validation": 0.125,
    "fourth validation": 0.125,
}
#: Gains that are within their limits but not shown to be get a look at this many times the draws.
_CLOSER = 4
#: Each bisection costs a batch, so there are few, and none for less than this share of the cost.
_BISECTIONS = 4
_WORTHWHILE = 0.01
#: Gains that miss by this much on the calibration draws are not merely overfitted.
_CLEAR_MISS = 0.01


class Candidate(NamedTuple):
    """Gains, with how far they miss the limits and their objective on the calibration draws."""

    miss: float
    objective: float
    x: Point


class Searcher(Protocol):
    """`scale` is how many times the usual number of draws it takes."""

    validator: Validator
    seeds: dict[str, int]
    progress: Progress
    scale: int

    def note(self, text: str) -> None: ...

    def retry(self, attempt: int, best: Candidate) -> Candidate: ...


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate[:2])


def towards(
    inside: Candidate, outside: Candidate, judged: Callable[[Point], Candidate]
) -> Candidate:
    """Where descent stalls outside the limits, bisect back to the cheapest point inside."""
    for _ in range(_BISECTIONS):
        worthwhile = inside.objective - _WORTHWHILE * abs(inside.objective)
        if inside.miss or outside.objective > worthwhile:
            break
        middle = judged((inside.x + outside.x) / 2)
        if best_of(inside, middle) is middle:
            inside = middle
        else:
            outside = middle
    return inside


def validated(search: Searcher, best: Candidate) -> tuple[Candidate, Verdict]:
    """Validate on unseen draws. If that fails, look closer, or search on with twice as many."""
    validator = search.validator
    closer = 1
    for attempt, (name, share) in enumerate(VALIDATIONS.items(), 1):
        search.progress("validating", attempt, None)
        count = validator.draws(closer * search.scale, True)
        verdict = validator(best.x, search.seeds[name], count, share=share)
        unmet = [check for check in verdict.checks if not check.met]
        is_by_chance = any(c.confidence or c.condition in (VISITED, WHOLE_RANGE) for c in unmet)
        if not is_by_chance or attempt == len(VALIDATIONS):
            break
        if all(check.status == NOT_SHOWN for check in unmet):
            if closer == 1 and validator.draws(_CLOSER * search.scale, True) > count:
                closer = _CLOSER
                continue
            if any(check.bound == math.inf for check in unmet):  # no gains would show it
                break
        if best.miss >= _CLEAR_MISS:
            break
        search.note(f"Validation did not show {unmet[0].label}, so tuning took more draws.")
        search.scale = 2 * search.scale
        closer = 1
        best = search.retry(attempt, best)
    return best, verdict
