"""Several laws, each tuned for the same problem, and ranked on the same draws."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.goals import Limit, Limits, Metric
from jaxsk.analysis.statistics import mean_interval
from jaxsk.compiler.placement import takes_device
from jaxsk.core.errors import InputError, suggests_keywords
from jaxsk.core.hooks import Progress, Store, Within, labelled, silent
from jaxsk.core.pandas_tables import data_frame
from jaxsk.core.physical import Physical
from jaxsk.core.text import Printable, Summary, Table
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.rivals import ranking_tables
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.settings import TuneSettings, derived_seeds, settings_among
from jaxsk.tuner.space import Point
from jaxsk.tuner.tuner import Tuner

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Ranking(Printable):
    """What `tune_all` returns. Laws that meet the limits come first, the best of them first.

    Attributes:
        tunings: each law's `Tuning`, by name and in that order.
        values: each law's objective metric on the same new draws, in its worst scenario. A run that
            failed is NaN.
        seed: of those draws.
        notes: what makes the comparison uneven, and what the other laws' searches met.

    Example:
        >>> laws = {"adrc": jaxsk.load("hill-hold")}
        >>> ranking = jaxsk.tune_all(laws, limits={"mean_error": "5 cm"})
        >>> ranking.to_pandas()["feasible"].to_dict()
        {'adrc': True}
    """

    tunings: dict[str, Tuning]
    values: dict[str, Float[np.ndarray, " runs"]]
    seed: int
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def best(self) -> Tuning:
        """The tune of the first law."""
        return next(iter(self.tunings.values()))

    def summary(self) -> Summary:
        """Plain data, with a row in `laws` for each."""
        goal = self.best.objective
        first = self.values[next(iter(self.tunings))]

        def entry(name: str) -> Summary:
            values = self.values[name]
            is_paired = goal.over == "mean" and values is not first and len(values) == len(first)
            return {
                "controller": name,
                "feasible": self.tunings[name].feasible,
                "objective": plain(goal.of(values[~np.isnan(values)])),
                "failed": int(np.isnan(values).sum()),
                "over_best_ci95": plain(mean_interval(values - first if is_paired else first[:0])),
            }

        return {
            "objective": {"metric": goal.name, "over": goal.over},
            "runs": len(first),
            "seed": self.seed,
            "laws": list(map(entry, self.tunings)),
            "notes": list(self.notes),
        }

    def tables(self) -> list[Table]:
        return ranking_tables(self.summary())

    def to_pandas(self) -> "DataFrame":
        """A row for each law, best first, with the 95 % interval of its excess over the best."""
        return data_frame(self.summary()["laws"], "controller")


@suggests_keywords
@takes_device
def tune_all(
    scenarios: Mapping[str, Scenario | Sequence[Scenario]],
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[Physical]] | None = None,
    share_axes: bool | None = None,
    search: str = "global",
    optimizer: str = "sqp",
    mode: str = "auto",
    iterations: int = 25,
    starts: int = 1,
    draws: int = 64,
    validation_draws: int = 256,
    validation_horizon: float = 2.0,
    smoothing: float = 0.05,
    reference_within: Physical | None = None,
    reference_order: int = 12,
    history: bool = False,
    confidence: float = 0.95,
    validation_budget: int = 100_000,
) -> Ranking:
    """Tune several laws for one problem, and rank them on draws that none has seen.

    Args:
        scenarios: by name, usually one plant with different laws.
        minimize, over, seed, progress, store, device: as for `tune`.
        limits: as for `tune`. Relative ones refer to the first law's starting gains.
        free, bounds, share_axes, search, optimizer, mode, iterations, starts: as for `tune`.
        draws, validation_draws, validation_horizon, validation_budget: as for `tune`.
        smoothing, confidence, reference_within, reference_order, history: as for `tune`.

    Returns:
        A `Ranking`, with the laws that meet the limits first.

    Example:
        >>> laws = {name: jaxsk.load("hill-hold", name) for name in ("adrc", "pid")}
        >>> ranking = jaxsk.tune_all(laws, limits={"mean_error": "5 cm"})
        >>> ranking.best.feasible
        True
    """
    settings = settings_among(locals(), TuneSettings)
    problem = minimize, limits, over, seed
    tuners = {name: Tuner.of(each, *problem, **settings) for name, each in scenarios.items()}
    return ranked(tuners, progress, store)


def ranked(tuners: Mapping[str, Tuner], progress: Progress, store: Store | None) -> Ranking:
    if not tuners:
        raise InputError("give at least one", "scenarios")
    (first_name, first), *_ = tuners.items()
    if len({tuner.problem.objective for tuner in tuners.values()}) > 1:
        raise InputError(
            "laws with different objectives cannot be ranked; tune each alone", "tune.controllers"
        )
    seed = derived_seeds(first.seeds["seed"], "ranking")["ranking"]
    tunings: dict[str, Tuning] = {}
    values = {}
    notes = []
    for position, (name, tuner) in enumerate(tuners.items()):
        meter = labelled(progress, name)
        is_alike = _asked(tuner) == _asked(first)
        tuner.compile(meter, tunings[first_name].checks if position and is_alike else None)
        if not is_alike:
            notes.append(f"{name} was tuned under other limits than {first_name}.")
        elif position and any(limit.relative for limit in first.problem.limits):
            notes.append(f"For every law, limits in % are of the starting gains of {first_name}.")
        search, best = tuner.search(tuner.validator, meter, Within(store, str(position)))
        x, tunings[name] = tuner.finish(search, best)
        values[name] = _objective_values(tuner, x, seed, first.validator.draws(1, True))

    def standing(name: str) -> tuple[bool, float, float]:
        lost = np.isnan(values[name])
        return (
            not tunings[name].feasible,
            lost.mean(),
            first.problem.objective.of(values[name][~lost]),
        )

    order = sorted(tunings, key=standing)
    notes += [f"{name}: {note}" for name in order[1:] for note in tunings[name].notes]
    return Ranking({name: tunings[name] for name in order}, values, seed, [*dict.fromkeys(notes)])


def _asked(tuner: Tuner) -> list[Limit]:
    return [dataclasses.replace(limit, scale=None) for limit in tuner.problem.limits]


def _objective_values(tuner: Tuner, x: Point, seed: int, count: int) -> Float[np.ndarray, " runs"]:
    simulated = (
        batch.simulate(x, 0.0, batch.draws(seed, count)) for batch in tuner.problem.batches
    )
    each = [np.where(runs.results.ok, runs.values[:, 0], math.nan) for runs in simulated]
    return max(each, key=tuner.problem.objective.of)
