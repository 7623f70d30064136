"""The tables of a learned law."""

from collections.abc import Mapping
from typing import Any

from jaxsk.core.text import Table
from jaxsk.summaries.tuning import tuning_tables
from jaxsk.summaries.words import figure, label, measure

AS_TRAINED, LEARNED = "as trained", "learned"


def learning_tables(summary: Mapping[str, Any]) -> list[Table]:
    *tables, verdict = tuning_tables(summary)
    if rule := summary["schedule"]["rule"]:
        tables.append(Table("The learned rule", ["gain", "factor"], rule))
    if summary["comparison"]:
        tables.append(comparison_table(summary["comparison"], summary["objective"]["metric"]))
    for name, feasible in summary["baselines_feasible"].items():
        if not feasible:
            tables.append(Table(f"The baseline '{name}' missed the limits."))
    return [*tables, Table(frozen_note(summary["frozen"])), verdict]


def comparison_table(comparison: Mapping[str, Any], objective: str) -> Table:
    metrics = list(comparison[AS_TRAINED][LEARNED]["means"])
    focus, rows = objective if objective in metrics else metrics[0], []
    for condition, laws in comparison.items():
        for name, law in laws.items():
            gap = ""
            if law["learned_minus_this"]:
                difference = law["learned_minus_this"]["metrics"][focus]
                low, high = difference["mean_ci95"]
                gap = figure(focus, difference["mean"]) + (
                    f" ({figure(focus, [low, high], joint=' to ')})" if low is not None else ""
                )
            rows.append(
                [
                    condition,
                    name,
                    *(figure(m, law["means"][m]) for m in metrics),
                    str(law["failed"]),
                    gap,
                ]
            )
    header = [
        "condition",
        "law",
        *map(label, metrics),
        "failed",
        f"{label(focus)}: learned less this (95 %)",
    ]
    return Table("Means on the same unseen draws", header, rows)


def frozen_note(points: list[dict[str, Any]]) -> str:
    unstable = [point for point in points if not point["stable"]]
    checked = f"of the {len(points)} visited gains checked"
    if not unstable:
        if any(point["disk_margin"] is None for point in points):
            return f"The frozen loop is stable at all {checked}."
        least = min(point["disk_margin"] for point in points)
        return f"The frozen loop is stable at all {checked}; the least disk margin is {least:.2g}."
    return (
        f"WARNING: the frozen loop is unstable at {len(unstable)} {checked}, first at "
        f"{measure(unstable[0]['time_s'], 's')}. The law relies on leaving those gains in time."
    )
