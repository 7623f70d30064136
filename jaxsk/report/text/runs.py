"""The tables and sentences of one run, and of batches."""

from jaxsk.analysis.statistics import PairedDifference
from jaxsk.core.text import Table
from jaxsk.core.words import figure, label, measure
from jaxsk.report.summaries import BatchSummary, RunSummary

_COLUMNS = ("mean", "std", "p50", "p95", "p99", "max")


def run_table(run: RunSummary) -> Table:
    rows = [[label(name), figure(name, value)] for name, value in run.metrics.items()]
    ending = "finished" if run.status == "ok" else f"FAILED ({run.status})"
    return Table(f"The run {ending} after {measure(run.end_time_s, 's')}", ["", "value"], rows)


def run_sentence(run: RunSummary) -> str:
    fuel = run.metrics["delta_v_m_s"]
    if run.status == "ok":
        return f"The run finished on {_cost(fuel, run.metrics['mean_error_km'])}."
    when = measure(run.end_time_s, "s")
    return f"The run failed ({run.status}) after {when}, having spent {measure(fuel, 'm/s')}."


def _cost(fuel: object, error_km: object) -> str:
    return f"{measure(fuel, 'm/s')} of fuel at a mean error of {measure(error_km, 'km')}"


def failure_note(batch: BatchSummary) -> str:
    if not batch.failed:
        return "1 run, none failed" if batch.runs == 1 else f"{batch.runs:,} runs, none failed"
    causes = ", ".join(f"{count:,} {cause}" for cause, count in batch.failures.items() if count)
    others = f"figures cover the other {batch.runs - batch.failed:,}"
    return f"{batch.failed:,} of {batch.runs:,} runs FAILED ({causes}); {others}"


def batch_sentence(name: str, batch: BatchSummary) -> str:
    if batch.failed == batch.runs:
        return f"{name}: {failure_note(batch)}."
    cost = _cost(batch.metrics["delta_v_m_s"].mean, batch.metrics["mean_error_km"].mean)
    return f"{name}: {cost} ({failure_note(batch)})."


def propellant_sentence(batch: BatchSummary) -> str | None:
    spent = batch.metrics.get("propellant_kg")
    if spent is None:
        return None
    worst = f" on average, and {measure(spent.max, 'kg')} in the worst of these runs"
    return f"Propellant: {measure(spent.mean, 'kg')}{worst if batch.runs > 1 else ''}."


def statistics_table(batch: BatchSummary, name: str = "") -> Table:
    rows = []
    for metric, statistics in batch.metrics.items():
        missing = f"never in {statistics.never:,}" if statistics.never else "none"
        cells = [figure(metric, getattr(statistics, column), missing) for column in _COLUMNS]
        interval = figure(metric, statistics.mean_ci95, joint=" to ")
        rows.append([label(metric), *cells, "" if None in statistics.mean_ci95 else interval])
    title = f"{name}: {failure_note(batch)}" if name else failure_note(batch)
    return Table(title, ["", *_COLUMNS, "95 % interval of the mean"], rows)


def difference_table(name: str, other: str, paired: PairedDifference) -> Table:
    rows = [
        [label(metric), figure(metric, gap.mean), figure(metric, gap.mean_ci95, joint=" to ")]
        for metric, gap in paired.metrics.items()
        if gap.mean is not None
    ]
    title = f"{name} less {other}, over {paired.pairs:,} paired runs"
    return Table(title, ["", "mean", "95 % interval"], rows)
