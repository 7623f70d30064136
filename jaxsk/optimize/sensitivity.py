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
                # The coordinates' change when the gain grows by a small factor.
                value = block.values(x[part])[block.path]
                moved = block.values(x[part] + 1e-6)[block.path]
                rates = [
                    np.mean(value[block.slots == s] * 1e-6 / (moved - value)[block.slots == s])
                    for s in range(len(block.start))
                ]
                gains.setdefault(block.path.rpartition(".")[2], {})[goal.name] = plain(
                    gradient[part] @ rates
                )
        for path, slope in zip(
            uncertainties(problem.scenarios[0]), gradient[len(x) :], strict=True
        ):
            spreads.setdefault(path, {})[goal.name] = plain(slope)
    return {
        "gains": gains,
        "uncertainties": {p: row for p, row in spreads.items() if any(row.values())},
    }


def sensitivity_table(summary: dict[str, Any]) -> Table:
    rows = summary["gains"] | {
        f"spread of {path}": row for path, row in summary["uncertainties"].items()
    }
    names = list(next(iter(rows.values()), ()))
    ordered = sorted(rows.items(), key=lambda item: -abs(item[1][names[0]] or 0))
    cells = [
        [name, *("none" if v is None else f"{v:+.3f}" for v in row.values())]
        for name, row in ordered
    ]
    return Table("Sensitivity: % change per 1 % change", ["of", *names], cells)
