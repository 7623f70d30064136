"""The tables and sentences that set several tunes side by side: a ranking, and a front."""

from jaxsk.analysis.checks import NONE_BINDS
from jaxsk.core.text import Table
from jaxsk.core.words import figure, label, statistic
from jaxsk.report.summaries import FrontSummary, RankingSummary


def ranking_tables(ranking: RankingSummary) -> list[Table]:
    metric = ranking.objective.metric
    rows = []
    for place, law in enumerate(ranking.laws, 1):
        gap = "" if None in law.over_best_ci95 else figure(metric, law.over_best_ci95, joint=" to ")
        remark = "met" if law.feasible else "NOT MET"
        if law.failed:
            remark += f"; {law.failed:,} of these runs FAILED"
        rows.append([str(place), law.controller, figure(metric, law.objective), gap, remark])
    title = "The tuned laws"
    objective = label(metric)
    if ranking.runs > 1:
        title += f", on the same {ranking.runs:,} new draws"
        objective += f", {statistic(ranking.objective.over)}"
    header = ["rank", "law", objective, "over the best (95 %)", "limits"]
    return [Table(title, header, rows), *map(Table, ranking.notes)]


def ranking_sentence(ranking: RankingSummary) -> str:
    first = ranking.laws[0]
    standing = "ranks first" if first.feasible else "ranks first, but no law met the limits"
    return f"The law '{first.controller}' {standing}; the figures are its own."


def front_tables(front: FrontSummary) -> list[Table]:
    rows = []
    notes = []
    for name, points in front.fronts.items():
        for point in points:
            limit = figure(front.metric, point.limit)
            met = "met" if point.binds else "met; does not bind"
            figures = figure(front.metric, point.reached), figure(front.objective, point.objective)
            rows.append([name, limit, *figures, met if point.feasible else "NOT MET"])
            notes += [f"{name} at {limit}: {note}" for note in point.notes if note != NONE_BINDS]
    header = ["law", "limit", label(front.metric), label(front.objective), ""]
    return [Table("The front, on fresh draws", header, rows), *map(Table, notes)]


def front_sentence(front: FrontSummary, name: str) -> str:
    met = [point for point in front.fronts[name] if point.feasible]
    if not met:
        return f"{name} met none of the limits."
    costs = " to ".join(figure(front.objective, met[end].objective) for end in (0, -1))
    levels = " to ".join(figure(front.metric, met[end].reached) for end in (0, -1))
    traded = f"the {label(front.metric)} goes from {levels}"
    return f"{name}: {label(front.objective)} runs from {costs} as {traded}."
