"""The tables that set several tunes side by side: a ranking, and a front."""

from jaxsk.core.text import Summary, Table
from jaxsk.core.words import figure, label, statistic

NONE_BINDS = "No limit binds: the search found nothing better by going nearer to one."


def ranking_tables(summary: Summary) -> list[Table]:
    goal = summary["objective"]
    runs = summary["runs"]

    def remark(law: Summary) -> str:
        failures = f"; {law['failed']:,} of these runs FAILED" * bool(law["failed"])
        return ("met" if law["feasible"] else "NOT MET") + failures

    rows = [
        [
            str(place),
            law["controller"],
            figure(goal["metric"], law["objective"]),
            ""
            if None in law["over_best_ci95"]
            else figure(goal["metric"], law["over_best_ci95"], joint=" to "),
            remark(law),
        ]
        for place, law in enumerate(summary["laws"], 1)
    ]
    title = "The tuned laws" + f", on the same {runs:,} new draws" * (runs > 1)
    what = label(goal["metric"]) + f", {statistic(goal['over'])}" * (runs > 1)
    header = ["rank", "law", what, "over the best (95 %)", "limits"]
    return [Table(title, header, rows), *map(Table, summary["notes"])]


def front_tables(summary: Summary) -> list[Table]:
    rows = [
        [
            name,
            *(figure(summary["metric"], p[key]) for key in ("limit", "reached")),
            figure(summary["objective"], p["objective"]),
            ("met" if p.get("binds", True) else "met; does not bind")
            if p["feasible"]
            else "NOT MET",
        ]
        for name, points in summary["fronts"].items()
        for p in points
    ]
    header = ["law", "limit", label(summary["metric"]), label(summary["objective"]), ""]
    notes = [
        Table(f"{name} at {figure(summary['metric'], point['limit'])}: {note}")
        for name, points in summary["fronts"].items()
        for point in points
        for note in point.get("notes", ())
        if note != NONE_BINDS  # the table says so
    ]
    return [Table("The front, on fresh draws", header, rows), *notes]
