"""The tables of a learned law."""

import math

from jaxsk.core.text import Summary, Table
from jaxsk.core.words import figure, label, measure, statistic
from jaxsk.summaries.tuning import tuning_tables

AS_TRAINED = "as trained"
LEARNED = "learned"
BASE = "best fixed"
#: Below this disk margin, a gain error of 1 % can make a loop unstable.
_BARELY = 0.01
#: A difference under this share is not worth a warning.
_TRIFLE = 0.005


def learning_tables(summary: Summary) -> list[Table]:
    *tables, verdict = tuning_tables(summary)
    if rule := summary["schedule"]["rule"]:
        tables.append(Table("The learned rule", ["gain", "factor"], rule))
    if summary["comparison"]:
        tables.append(comparison_table(summary["comparison"], summary["objective"]["metric"]))
    for name, feasible in summary["baselines_feasible"].items():
        if not feasible:
            tables.append(Table(f"The baseline '{name}' missed the limits."))
    return [*tables, *map(Table, learning_sentences(summary)), verdict]


def learning_sentences(summary: Summary) -> list[str]:
    """What the law is made of, how it compares, and what keeps it safe."""
    schedule = summary["schedule"]
    runs = summary["after"]["runs"]
    found = [f"The law varies {', '.join(schedule['gains']) or 'no gain'}"]
    found[0] += f", from {', '.join(schedule['inputs'])}."
    for name, text in (
        ("residual_limit", "It adds a command of at most {} to the base law's."),
        ("command_limit", "It caps its command at {}."),
    ):
        if schedule.get(name) is not None:
            found.append(text.format(measure(schedule[name], schedule["command_unit"])))
    if summary["comparison"] and summary.get("worse_than_base") == []:
        found.append("It is no worse than the best fixed gains under any condition tried.")
    for name, law in summary["comparison"].get(AS_TRAINED, {}).items():
        is_rival = name != BASE and summary["baselines_feasible"].get(name)
        if is_rival and _is_higher(law, summary["objective"]["metric"]):
            found.append(f"The baseline '{name}' does better; learn on that law instead.")
    if summary.get("guarded_runs") is not None:
        found.append(f"The guard acted in {summary['guarded_runs']:,} of {runs:,} validation runs.")
    return [*found, frozen_note(summary["frozen"])]


def _is_higher(other: Summary, metric: str) -> bool:
    """Whether the learned law's mean is surely above that of the other law."""
    if (gap := other["learned_minus_this"]["metrics"].get(metric)) is None or gap["mean"] is None:
        return False
    low = gap["mean"] if gap["mean_ci95"][0] is None else gap["mean_ci95"][0]
    return bool(low > 0)


def worse_than_base(comparison: Summary, summary: Summary) -> list[str]:
    """Where it loses more runs, has a higher objective, or is higher and beyond a limit too."""
    objective = summary["objective"]
    sentences = []
    checks = (check for check in reversed(summary["checks"]) if check["over"])
    limits = {(check["metric"], check["over"]): check["limit"] for check in checks}
    for condition, laws in comparison.items():
        ours = laws[LEARNED]
        base = laws[BASE]
        facts = []
        if ours["failed"] > base["failed"]:
            facts.append(f"{ours['failed']:,} runs fail against {base['failed']:,}")
        for new, old in zip(ours["statistics"], base["statistics"], strict=True):
            metric, over = key = new["metric"], new["over"]
            value, rival = (math.inf if x["value"] is None else x["value"] for x in (new, old))
            is_objective = key == (objective["metric"], objective["over"])
            matters = is_objective or value > limits.get(key, math.inf)
            is_sure = over != "mean" or math.isinf(value) or _is_higher(base, metric)
            if matters and is_sure and value - rival > _TRIFLE * abs(rival):
                figures = (figure(metric, each["value"]) for each in (new, old))
                facts.append(f"{_heading(metric, over)} is {' against '.join(figures)}")
        if facts:
            where = "As trained" if condition == AS_TRAINED else f"With {condition}"
            sentences.append(f"{where}, it is worse than the best fixed gains: {'; '.join(facts)}.")
    return sentences


def _heading(metric: str, over: str) -> str:
    return label(metric) + f", {statistic(over)}" * (over != "mean")


def _figures(law: Summary) -> list[Summary]:
    """Earlier releases stored only means."""
    means = [{"metric": m, "over": "mean", "value": value} for m, value in law["means"].items()]
    return law.get("statistics", means)


def comparison_table(comparison: Summary, objective: str) -> Table:
    learned = comparison[AS_TRAINED][LEARNED]
    rows = []
    focus = objective if objective in learned["means"] else next(iter(learned["means"]))
    for condition, laws in comparison.items():
        for name, law in laws.items():
            gap = ""
            if law["learned_minus_this"]:
                difference = law["learned_minus_this"]["metrics"][focus]
                low, high = difference["mean_ci95"]
                gap = figure(focus, difference["mean"]) + (
                    f" ({figure(focus, [low, high], joint=' to ')})" if low is not None else ""
                )
            cells = (figure(each["metric"], each["value"]) for each in _figures(law))
            rows.append([condition, name, *cells, str(law["failed"]), gap])
    names = (_heading(each["metric"], each["over"]) for each in _figures(learned))
    header = [
        "condition",
        "law",
        *names,
        "failed",
        f"{label(focus)}: learned minus this law (95 %)",
    ]
    return Table("On the same unseen draws", header, rows)


def frozen_note(points: list[Summary]) -> str:
    if all(point["floquet_multiplier"] is None for point in points):
        return "The law has no derivative at zero error, so its frozen loops have no margins."
    unstable = [point for point in points if not point["stable"]]
    checked = f"of the {len(points)} visited gains checked"
    if unstable:
        return (
            f"WARNING: the frozen loop is unstable at {len(unstable)} {checked}, first at "
            f"{measure(unstable[0]['time_s'], 's')}. The law relies on leaving those gains in "
            "time; learn.stable = true forbids that."
        )
    least = min((p["disk_margin"] for p in points if p["disk_margin"] is not None), default=None)
    if least is None:
        return f"The frozen loop is stable at all {checked}."
    if least < _BARELY:
        return (
            f"WARNING: the frozen loop is on the edge of stability at some {checked}, with a disk "
            f"margin under {_BARELY}. A limit on disk_margin keeps it further off."
        )
    return f"The frozen loop is stable at all {checked}; the least disk margin is {least:.2g}."
