"""Which gains and which uncertainties drive the objective and the limits."""

import numpy as np

from jaxsk.core.text import Summary
from jaxsk.simulation.result import plain
from jaxsk.tuner.problem import Problem, RunPlan
from jaxsk.tuner.space import GainBlock, Point
from jaxsk.tuner.spreads import CHANCE

#: The first gives the derivative. The other two are the one percent that it is meant to predict.
_STEPS = np.array([1e-6, 0.01, -0.01])
#: By how much the two may differ: a size that nobody would act on, and a share.
_SLIGHT = 0.03
_SHARE = 0.25
#: One percent of a chance changes hardly any run, so that is moved so many times as far.
_OF_CHANCE = 50.0


def sensitivities(problem: Problem, x: Point, flights: RunPlan) -> Summary:
    """Percent change of each figure per percent change of a gain, or of an uncertainty's spread.

    They are taken in the first scenario, with all of a gain's free components moving together. A
    derivative that does not predict what one percent does is None. So are all those of a figure
    that has no derivative to speak of, which `withheld` names.
    """
    batch = problem.batches[0]
    paths = problem.batches[0].uncertainties
    gains = [(b, part) for b, part in problem.space.parts() if isinstance(b, GainBlock)]
    directions = np.zeros((len(gains) + len(paths), len(x) + len(paths)))
    for direction, (block, part) in zip(directions, gains, strict=False):
        direction[part] = block.growth(x[part])
    is_chance = np.array([False] * len(gains) + [path.endswith(CHANCE) for path in paths], bool)
    reaches = np.where(is_chance, _OF_CHANCE, 1.0)
    directions[len(gains) :, len(x) :] = np.diag(reaches[len(gains) :])
    moves = np.vstack([np.zeros(directions.shape[1]), *(step * directions for step in _STEPS)])
    draws = batch.draws(flights.seed, flights.runs)
    simulated = batch.fly_many(x + moves[:, : len(x)], flights.width, draws, moves[:, len(x) :])
    lost, figures = problem.summarised(simulated)
    figures[lost > 0] = np.nan

    columns = {}
    withheld = []
    for goal, column in zip(problem.goals, figures.T, strict=True):
        if not (goal.is_flown and np.isfinite(column[0]) and column[0] and len(directions)):
            continue
        with np.errstate(invalid="ignore"):
            narrow, up, down = (column[1:].reshape(3, -1) / column[0] - 1) / _STEPS[:, None]
            wide = (up + down) / 2 / reaches
            narrow = np.where(is_chance, wide, narrow)
            holds = np.abs(narrow - wide) <= _SLIGHT + _SHARE * np.abs(wide)
        # Where most slopes that matter fail, those that pass do so by chance.
        matters = ~(np.maximum(np.abs(narrow), np.abs(wide)) <= _SLIGHT)
        if not narrow.any() or 2 * np.sum(~holds) > np.sum(matters):
            holds[:] = False
            withheld.append(goal.name)
        columns[goal.name] = plain(np.where(holds, narrow, np.nan))
    names = [*(block.name for block, _ in gains), *paths] if columns else []
    rows = [(name, {goal: c[i] for goal, c in columns.items()}) for i, name in enumerate(names)]
    return {
        "gains": dict(rows[: len(gains)]),
        "uncertainties": {p: row for p, row in rows[len(gains) :] if any(row.values())},
        "withheld": list(dict.fromkeys(withheld)),
    }
