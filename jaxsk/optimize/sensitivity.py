"""Which gains and which uncertainties drive the objective and the limits."""

from typing import Any

import numpy as np

from jaxsk.core.text import Table
from jaxsk.optimize.batch import uncertainties
from jaxsk.optimize.problem import Problem, Sample
from jaxsk.optimize.space import GainBlock
from jaxsk.simulation.result import plain


def sensitivities(problem: Problem, sample: Sample) -> dict[str, Any]:
    """Percent change of each figure per percent change of a gain, or of an uncertainty's spread.

    They are taken in the first scenario, with all of a gain's free components moving together.
    """
    gains: dict[str, Any] = {}
    spreads: dict[str, Any] = {}
    x, figures = sample.x, sample.figures[0]
    for index, goal in enumerate(problem.goals):
        if not (goal.is_flown and np.all(np.isfinite(figures)) and figures[index]):
            continue
        slopes = np.eye(len(figures))[index] / figures[index]
        gradient = problem.pull_back_one(sample, 0, slopes, spreads=True)
        for block, part in problem.space.parts():
            if isinstance(block, GainBlock):
                slope = gradient[part] @ block.growth(x[part])
                gains.setdefault(block.path.rpartition(".")[2], {})[goal.name] = plain(slope)
        for path, slope in zip(
            uncertainties(problem.scenarios[0]), gradient[len(x) :], strict=True
        ):
            spreads.setdefault(path, {})[goal.name] = plain(slope)
    return {
        "gains": gains,
        "uncertainties": {p: row for p, row in spreads.items() if any(row.values())},
    }


def sensitivity_table(summary: dict[str, Any]) -> Table:
    spreads = {f"spread of {path}": row for path, row in summary.get("uncertainties", {}).items()}
    rows = summary.get("gains", {}) | spreads
    names = list(next(iter(rows.values()), ()))
    cells = [
        [name, *("none" if value is None else f"{value:+.3f}" for value in rows[name].values())]
        for name in sorted(rows, key=lambda name: -abs(rows[name][names[0]] or 0))
    ]
    return Table("Sensitivity: % change per 1 % change", ["of", *names], cells)
