"""Which gains and which uncertainties drive the objective and the limits."""

import dataclasses

import numpy as np

from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.problem import Problem, Sampling
from jaxsk.simulation.result import plain
from jaxsk.simulation.spreads import are_chances

#: The first step gives the derivative. The other two are the one percent that it should predict.
_STEPS = np.array([1e-6, 0.01, -0.01])
#: By how much the two may differ: a size that nobody would act on, and a share.
_SLIGHT = 0.03
_SHARE = 0.25
#: One percent of a probability changes hardly any run, so that is moved so many times as far.
_CHANCE_FACTOR = 50.0


@dataclasses.dataclass(frozen=True)
class Sensitivities:
    """The percent change of each metric for one percent of a gain, or of an uncertainty's spread.

    A derivative that does not predict what one percent does is None. So are all those of a metric
    that has no derivative to speak of, which `withheld` names.
    """

    gains: dict[str, dict[str, float | None]] = dataclasses.field(default_factory=dict)
    uncertainties: dict[str, dict[str, float | None]] = dataclasses.field(default_factory=dict)
    withheld: list[str] = dataclasses.field(default_factory=list)


def sensitivities(problem: Problem, x: Point, sampling: Sampling) -> Sensitivities:
    """They are taken in the first case, with all the components of a gain moving together."""
    batch = problem.batch
    gains = problem.space.gain_parts()
    is_chance = np.r_[np.zeros(len(gains), bool), are_chances(batch.scenario, batch.uncertainties)]
    factors = np.where(is_chance, _CHANCE_FACTOR, 1.0)
    directions = np.zeros((len(factors), len(x) + len(batch.uncertainties)))
    for row, (block, part) in enumerate(gains):
        directions[row, part] = block.relative_direction(x[part])
    directions[len(gains) :, len(x) :] = np.diag(factors[len(gains) :])
    moves = np.vstack([np.zeros(directions.shape[1]), *(step * directions for step in _STEPS)])
    changes, spreads = np.hsplit(moves, [len(x)])
    runs = batch.simulate_many(x + changes, sampling.smoothing, sampling.draws, spreads=spreads)
    lost, figures = problem.summarize(runs)
    figures[lost > 0] = np.nan

    columns = {}
    withheld = []
    for goal, column in zip(problem.goals, figures.T, strict=True):
        if not (goal.is_simulated and np.isfinite(column[0]) and column[0] and len(directions)):
            continue
        with np.errstate(invalid="ignore"):
            narrow, up, down = (column[1:].reshape(3, -1) / column[0] - 1) / _STEPS[:, None]
            wide = (up + down) / 2 / factors
            narrow = np.where(is_chance, wide, narrow)
            predicts = np.abs(narrow - wide) <= _SLIGHT + _SHARE * np.abs(wide)
        # Where most slopes that matter fail, those that pass do so by chance.
        matters = ~(np.maximum(np.abs(narrow), np.abs(wide)) <= _SLIGHT)
        if not narrow.any() or 2 * np.sum(~predicts) > np.sum(matters):
            predicts[:] = False
            withheld.append(goal.name)
        columns[goal.name] = plain(np.where(predicts, narrow, np.nan))
    names = [*problem.space.gain_names, *batch.uncertainties] if columns else []
    rows = [(name, {goal: c[i] for goal, c in columns.items()}) for i, name in enumerate(names)]
    uncertain = {path: row for path, row in rows[len(gains) :] if any(row.values())}
    return Sensitivities(dict(rows[: len(gains)]), uncertain, list(dict.fromkeys(withheld)))
