"""The tables and sentences of a learned law."""

import math
from typing import Any

from jaxsk.analysis.comparison import AS_TRAINED, BASE, LEARNED, Comparison, GoalValue, LawFigures
from jaxsk.analysis.linear.frozen import FrozenPoint
from jaxsk.control.monitor import LOG_SIGNALS, SIGNALS, input_names
from jaxsk.control.schedules import Rule
from jaxsk.core.text import Table, number
from jaxsk.core.units import Units
from jaxsk.core.words import figure, label, measure, statistic
from jaxsk.report.summaries import CheckSummary, LearningSummary, Objective

#: Below this disk margin, a gain error of 1 % can make a loop unstable.
_BARELY = 0.01
#: A difference under this share is not worth a warning.
_TRIFLE = 0.005
#: A term with a smaller slope moves its gain by under 0.1 % a decade, and is not worth printing.
_LEAST_SLOPE = 1e-3


def learning_tables(learning: LearningSummary) -> list[Table]:
    """What a learned law adds to the tables of a tune."""
    tables = []
    if learning.schedule.rule:
        tables.append(Table("The learned rule", ["gain", "factor"], learning.schedule.rule))
    if learning.comparison:
        tables.append(_comparison_table(learning.comparison, learning.objective.metric))
    for name, feasible in learning.baselines_feasible.items():
        if not feasible:
            tables.append(Table(f"The baseline '{name}' missed the limits."))
    return [*tables, *map(Table, learning_sentences(learning))]


def learning_sentences(learning: LearningSummary) -> list[str]:
    """What the law is made of, how it compares, and what keeps it safe."""
    schedule = learning.schedule
    gains = ", ".join(schedule.gains) or "no gain"
    sentences = [f"The law varies {gains}, from {', '.join(schedule.inputs)}."]
    if schedule.residual_limit is not None:
        size = measure(schedule.residual_limit, schedule.command_unit)
        sentences.append(f"It adds a command of at most {size} to the base law's.")
    if schedule.command_limit is not None:
        size = measure(schedule.command_limit, schedule.command_unit)
        sentences.append(f"It caps its command at {size}.")
    if learning.comparison and learning.worse_than_base == []:
        sentences.append("It is no worse than the best fixed gains under any condition tried.")
    for name, law in learning.comparison.get(AS_TRAINED, {}).items():
        is_rival = name != BASE and learning.baselines_feasible.get(name)
        if is_rival and _is_surely_lower(law, learning.objective.metric):
            sentences.append(f"The baseline '{name}' does better; learn on that law instead.")
    if learning.guarded_runs is not None:
        runs = f"{learning.guarded_runs:,} of {learning.after.runs:,}"
        sentences.append(f"The guard acted in {runs} validation runs.")
    return [*sentences, _frozen_sentence(learning.frozen)]


def _is_surely_lower(law: LawFigures, metric: str) -> bool:
    """Whether this law's mean is below that of the learned law, with 95 % confidence."""
    gap = law.learned_minus_this.metrics.get(metric) if law.learned_minus_this else None
    if gap is None or gap.mean is None:
        return False
    low = gap.mean_ci95[0]
    return (gap.mean if low is None else low) > 0


def worse_than_base(
    comparison: Comparison, objective: Objective, checks: list[CheckSummary]
) -> list[str]:
    """Where the law loses more runs, has a higher objective, or is further beyond a limit."""
    limits = {(check.metric, check.over): check.limit for check in reversed(checks)}
    sentences = []
    for condition, laws in comparison.items():
        learned = laws[LEARNED]
        base = laws[BASE]
        facts = []
        if learned.failed > base.failed:
            facts.append(f"{learned.failed:,} runs fail against {base.failed:,}")
        for new, old in zip(learned.statistics, base.statistics, strict=True):
            value, rival = (math.inf if each.value is None else each.value for each in (new, old))
            limit = limits.get((new.metric, new.over))
            is_objective = (new.metric, new.over) == (objective.metric, objective.over)
            matters = is_objective or (limit is not None and value > limit)
            is_sure = new.over != "mean" or math.isinf(value) or _is_surely_lower(base, new.metric)
            if matters and is_sure and value - rival > _TRIFLE * abs(rival):
                figures = " against ".join(figure(new.metric, each.value) for each in (new, old))
                facts.append(f"{_heading(new)} is {figures}")
        if facts:
            where = "As trained" if condition == AS_TRAINED else f"With {condition}"
            sentences.append(f"{where}, it is worse than the best fixed gains: {'; '.join(facts)}.")
    return sentences


def _heading(goal: GoalValue) -> str:
    name = label(goal.metric)
    return name if goal.over == "mean" else f"{name}, {statistic(goal.over)}"


def _comparison_table(comparison: Comparison, objective: str) -> Table:
    learned = comparison[AS_TRAINED][LEARNED]
    focus = objective if objective in learned.means else next(iter(learned.means))
    rows = []
    for condition, laws in comparison.items():
        for name, law in laws.items():
            gap = ""
            if law.learned_minus_this:
                difference = law.learned_minus_this.metrics[focus]
                gap = figure(focus, difference.mean)
                if None not in difference.mean_ci95:
                    gap += f" ({figure(focus, difference.mean_ci95, joint=' to ')})"
            cells = [figure(goal.metric, goal.value) for goal in law.statistics]
            rows.append([condition, name, *cells, str(law.failed), gap])
    last = f"{label(focus)}: learned minus this law (95 %)"
    header = ["condition", "law", *map(_heading, learned.statistics), "failed", last]
    return Table("On the same unseen draws", header, rows)


def _frozen_sentence(points: list[FrozenPoint]) -> str:
    if all(point.floquet_multiplier is None for point in points):
        return "The law has no derivative at zero error, so its frozen loops have no margins."
    checked = f"of the {len(points)} visited gains checked"
    if unstable := [point for point in points if not point.stable]:
        return (
            f"WARNING: the frozen loop is unstable at {len(unstable)} {checked}, first at "
            f"{measure(unstable[0].time_s, 's')}. The law relies on leaving those gains in "
            "time; learn.stable = true forbids that."
        )
    least = min((x.disk_margin for x in points if x.disk_margin is not None), default=None)
    if least is None:
        return f"The frozen loop is stable at all {checked}."
    if least < _BARELY:
        return (
            f"WARNING: the frozen loop is on the edge of stability at some {checked}, with a disk "
            f"margin under {_BARELY}. A limit on disk_margin keeps it further off."
        )
    return f"The frozen loop is stable at all {checked}; the least disk margin is {least:.2g}."


def rule_in_words(law: Any, units: Units) -> list[list[str]]:
    """A row for each factor of a scheduled law's `Rule`, with its threshold in SI."""
    if not isinstance(law.schedule, Rule):
        return []
    sizes = {"m": units.length, "m/s": units.velocity, "m/s^2": units.acceleration, "s": units.time}
    scales = dict(zip(law.inputs, law.scales, strict=True))

    def excess(name: str, threshold: float) -> str:
        unit = SIGNALS.get(name)
        if not unit or name not in LOG_SIGNALS or name == "time":
            return f"max({name} {-threshold:+.3g}, 0)"
        return f"log10 max({name} / {number(10**threshold * scales[name] * sizes[unit])} {unit}, 1)"

    terms = list(map(excess, input_names(law.inputs), law.schedule.thresholds))
    return [
        [gain, f"{'×' if slope > 0 else '÷'} (1 + {abs(slope):.3g} {term})"]
        for gain, slopes in zip(law.gains, law.schedule.slopes, strict=True)
        for slope, term in zip(slopes, terms, strict=True)
        if abs(slope) > _LEAST_SLOPE
    ]
