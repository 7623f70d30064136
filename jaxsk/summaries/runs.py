"""The tables of one run, and of a batch."""

from jaxsk.core.text import Summary, Table
from jaxsk.core.words import figure, label, measure


def run_table(summary: Summary) -> Table:
    rows = [[label(name), figure(name, value)] for name, value in summary["metrics"].items()]
    ending = "finished" if summary["status"] == "ok" else f"FAILED ({summary['status']})"
    return Table(
        f"The run {ending} after {measure(summary['end_time_s'], 's')}", ["", "value"], rows
    )


def failure_note(summary: Summary) -> str:
    runs = summary["runs"]
    failed = summary["failed"]
    if not failed:
        return f"{runs:,} run{'s' * (runs > 1)}, none failed"
    causes = ", ".join(
        f"{count:,} {cause}" for cause, count in summary["failures"].items() if count
    )
    return (
        f"{failed:,} of {runs:,} runs FAILED ({causes}); figures cover the other {runs - failed:,}"
    )


def statistics_table(summary: Summary, name: str = "") -> Table:
    columns = ["mean", "std", "p50", "p95", "p99", "max"]
    rows = []
    for metric, figures in summary["metrics"].items():
        missing = f"never in {figures['never']:,}" if figures["never"] else "none"
        cells = [figure(metric, figures[column], missing) for column in columns]
        interval = figure(metric, figures["mean_ci95"], "?", " to ")
        rows.append([label(metric), *cells, "" if "?" in interval else interval])
    title = f"{name}: {failure_note(summary)}" if name else failure_note(summary)
    return Table(title, ["", *columns, "95 % interval of the mean"], rows)
