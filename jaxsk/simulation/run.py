"""How long a run lasts, how finely it is stepped, and how it is scored."""

import itertools
from typing import Any

import diffrax

from jaxsk.core.arrays import Scalar
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import NOT_NEGATIVE, POSITIVE, Option, Part, keyword, option, quantity
from jaxsk.core.solvers import SOLVERS, as_solver
from jaxsk.models.orbits.passages import PLACES

MOST_REFINEMENT = 1024


def _time(default: object, bounds: tuple[float, float] = POSITIVE, size: int | None = None) -> Any:
    return quantity("s", default, bounds=bounds, size=size, static=True)


class Run(Part):
    """How long a run lasts, how finely it is stepped, and how it is scored.

    Changing one of its times recompiles the loop.

    Give each value with a unit, or as a plain number in model units.

    Args:
        duration: (s) the length of the run.
        sample_time: (s) the time between commands or burns. None gives continuous control.
        step: (s) the longest integration step. By default it follows from the dynamics.
        score_from: (s) when errors and chatter start to count.
        settle_within: (m) the error under which the run has settled: by default 10 km, or 1 cm in a
            relative model.
        diverge_at: (m) the error at which it has failed: by default the model's escape distance.
        capture_within: (m) the error that ends the transfer. It adds the transfer and keeping
            metrics.
        first_burn: (s) the time of the first burn.
        burn_times: (s) every burn's time, instead of `sample_time`.
        refinement: how many parts each step is cut into, with samples and noise unchanged.
        burn_at: where on the reference to burn, instead of `sample_time`: `apoapsis`, `periapsis`,
            `xz-crossing`, or a true anomaly (rad).
        solver: `rk4`, the name of one of diffrax's solvers, or any explicit diffrax solver.
        refine: whether `refinement` is raised until halving the step changes fuel and error by
            under 1 %.

    Example:
        >>> run = jaxsk.Run("2 periods", sample_time="6 h", score_from="30 d")
        >>> scenario = jaxsk.load("halo-l1").replace(run=run)
    """

    duration: float = quantity("s", bounds=POSITIVE, static=True)
    sample_time: float | None = _time(None)
    step: float | None = _time(None)
    score_from: float = _time(0.0, NOT_NEGATIVE)
    settle_within: Scalar | None = quantity("m", None, bounds=POSITIVE)
    diverge_at: Scalar | None = quantity("m", None, bounds=POSITIVE)
    capture_within: Scalar | None = quantity("m", None, bounds=POSITIVE)
    first_burn: float = _time(0.0, NOT_NEGATIVE)
    burn_times: tuple[float, ...] | None = _time(None, NOT_NEGATIVE, size=0)
    refinement: int = option(int, 1, bounds=(1, MOST_REFINEMENT))
    burn_at: str | float | None = keyword(Option(str, PLACES, others=float, unit="rad"), None)
    solver: str | diffrax.AbstractSolver = keyword(
        Option(str, tuple(SOLVERS), others=diffrax.AbstractSolver), "rk4"
    )
    refine: bool = keyword(Option(bool), True)

    def __check_init__(self) -> None:
        for name in ("score_from", "first_burn"):
            if getattr(self, name) >= self.duration:
                raise InputError("is not before the end of the run; lower it", name)
        with located("solver"):
            as_solver(self.solver)
        if self.burn_at is not None and self.burn_times is not None:
            raise InputError("places the burns, and so does burn_times; remove one", "burn_at")
        times = self.burn_times
        if times is None:
            return
        is_list = isinstance(times, tuple) and len(times) > 1
        is_increasing = is_list and all(a < b for a, b in itertools.pairwise(times))
        if not (is_increasing and times[0] < self.duration):
            raise InputError("give two or more increasing times within the run", "burn_times")
