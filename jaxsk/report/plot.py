"""The figure for any result, in Python."""

from typing import TYPE_CHECKING

from jaxsk.analysis.goals import Limits, as_limits
from jaxsk.core.errors import InputError
from jaxsk.optimize.result import Family, Front, Learning, Ranking, Tuning
from jaxsk.report.summarize import summarize
from jaxsk.report.traces import first_run, trace_of
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.metrics import status_names
from jaxsk.simulation.result import Result
from jaxsk.simulation.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    result: Result | Evaluation | Tuning | Learning | Family | Front | Ranking,
    scenario: Scenario | None = None,
    limits: Limits | None = None,
) -> "Figure":
    """Draw a result as the report does.

    A run shows its orbit or its box, its error, thrust and fuel. A tune shows those before and
    after, with its progress. A batch shows its distributions, or its grid. A learned law shows its
    gains against time and each input, and a family against each parameter. A ranking shows each
    law's objective.

    Args:
        result: a `Result` with a history, or an `Evaluation`, `Tuning`, `Front`, `Ranking`,
            `Learning` or `Family`.
        scenario: needed only with a `Result`.
        limits: as for `tune`, with a `Result`. Those of a geostationary box or a track are drawn.

    Returns:
        A Matplotlib figure. Nothing is shown or saved until you ask for it.

    Example:
        >>> batch = jaxsk.evaluate(jaxsk.load("hill-hold"), runs=256)
        >>> jaxsk.plot(batch).savefig("runs.png")
    """
    from jaxsk.report import figures, learned_figures  # Matplotlib is slow to import

    if isinstance(result, Tuning):
        traces = {
            name: first_run(getattr(result, name), result.checks) for name in ("before", "after")
        }
        return figures.runs(traces, summarize(result))
    if isinstance(result, Learning):
        return learned_figures.schedule(first_run(result.training.after))
    if isinstance(result, Family):
        return learned_figures.family(summarize(result))
    if isinstance(result, Front):
        return figures.front(summarize(result))
    if isinstance(result, Ranking):
        return figures.ranking(summarize(result))
    if isinstance(result, Evaluation):
        if result.grid:
            return figures.grid(summarize(result).grid)
        status = status_names(result.results.status)
        return figures.distributions({"runs": result.metrics | {"status": status}})
    if scenario is None:
        raise InputError("to plot one run, give its scenario too: plot(result, scenario)")
    return figures.runs({"run": trace_of(scenario, result, as_limits(limits))})
