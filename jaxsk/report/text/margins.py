"""The table of stability margins, and what is alarming in it."""

from jaxsk.core.metric_table import CLASSICAL_MARGINS
from jaxsk.core.text import Table, number
from jaxsk.core.words import figure, label
from jaxsk.report.summaries import MarginsSummary, TuningSummary

#: A share of the objective that is within the search's own error.
_TRIFLE = 2e-3
_NO_MARGINS = "There are no margins: the law has no finite derivative at zero error."


def _by_axis(margins: MarginsSummary, name: str) -> list[float | None]:
    together = [margins.all_axes[name]] if margins.all_axes else []
    return [*getattr(margins, name), *together]


def _least(margins: MarginsSummary, name: str) -> float | None:
    return min((value for value in _by_axis(margins, name) if value is not None), default=None)


def _stability(margins: MarginsSummary) -> str:
    if margins.is_unstable:
        return "UNSTABLE"
    if margins.left_alone:
        return f"stable, but leaves {margins.left_alone} alone"
    return "stable" if margins.stable else "neutral"


def margins_table(margins: MarginsSummary) -> Table:
    if not margins.is_linear:
        return Table(_NO_MARGINS)
    largest = number(margins.floquet_multiplier, "too large to compute")
    rows = [
        [label(name), *(figure(name, value, "no limit") for value in _by_axis(margins, name))]
        for name in CLASSICAL_MARGINS
    ]
    title = f"The linearised loop is {_stability(margins)}: largest Floquet multiplier {largest}"
    return Table(title, ["margin", "x", "y", "z", "all axes"][: len(rows[0])], rows)


def margins_sentence(margins: MarginsSummary) -> str:
    if not margins.is_linear:
        return _NO_MARGINS
    if margins.is_unstable:
        return "The linearised loop is UNSTABLE."
    gain, phase, delay = (figure(x, _least(margins, x), "no limit") for x in CLASSICAL_MARGINS[:3])
    return (
        f"The linearised loop is {_stability(margins)}. Its least margins are {gain} in gain, "
        f"{phase} in phase and {delay} in delay."
    )


def cost_sentence(tuning: TuningSummary) -> str | None:
    cost = tuning.margin_cost
    goal = tuning.objective
    if cost is None or not goal.value:
        return None
    if cost <= _TRIFLE * abs(goal.value):
        return f"Keeping the margins costs no {label(goal.metric)} at these gains."
    without = figure(goal.metric, goal.value - cost)
    return (
        f"Keeping the margins costs {figure(goal.metric, cost)}: with none, gains near these "
        f"bring the {label(goal.metric)} down to {without}."
    )


def margin_cautions(margins: MarginsSummary) -> list[str]:
    if margins.is_unstable or not margins.is_linear:
        return []
    cautions = []
    for name, usual in margins.usual.items():
        least = _least(margins, name)
        if least is not None and least < usual:
            only = f"The {label(name)} is only {figure(name, least)}"
            cautions.append(f"{only}, where {figure(name, usual)} is usual.")
    if not margins.covers_period:
        cautions.append("The margins are of the run's own part of the orbit, as if that repeated.")
    delay = _least(margins, "delay_margin_s")
    if delay is not None and margins.sample_time_s and delay <= margins.sample_time_s * (1 + 1e-6):
        meaning = "commands that come one sample late lose the loop"
        cautions.append(f"The delay margin is {figure('delay_margin_s', delay)}: {meaning}.")
    return cautions
