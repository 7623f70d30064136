"""Any summary as tables, for the terminal, a notebook and the page."""

from collections.abc import Sequence
from pathlib import Path

from jaxsk.core.text import Table
from jaxsk.report import summaries
from jaxsk.report.text import checks, family, learning, margins, rivals, runs, tuning


def tables_of(summary: object) -> list[Table]:
    match summary:
        case summaries.RunSummary():
            return [runs.run_table(summary)]
        case summaries.BatchSummary():
            return _batch_tables(summary)
        case summaries.MarginsSummary():
            return [margins.margins_table(summary), *_cautions(margins.margin_cautions(summary))]
        case summaries.TuningSummary():
            return _tuning_tables(summary)
        case summaries.RankingSummary():
            return rivals.ranking_tables(summary)
        case summaries.FrontSummary():
            return rivals.front_tables(summary)
        case summaries.FamilySummary():
            remarks = map(Table, [*family.family_sentences(summary), *summary.notes])
            verdict = Table(family.family_verdict(summary))
            return [family.missions_table(summary), *remarks, *_cautions(summary.cautions), verdict]
    raise TypeError(f"{type(summary).__name__} is not a summary")


def _cautions(texts: Sequence[str] | None) -> list[Table]:
    return [Table(f"Caution: {text}") for text in texts or ()]


def _batch_tables(summary: summaries.BatchSummary) -> list[Table]:
    if not summary.controllers or not summary.timing:
        return [runs.statistics_table(summary)]
    tables = [runs.statistics_table(batch, name) for name, batch in summary.controllers.items()]
    first = next(iter(summary.controllers))
    for name, paired in (summary.differences or {}).items():
        tables.append(runs.difference_table(name, first, paired))
    timing = summary.timing
    where = f" on the {timing.device.upper()}" if timing.device else ""
    spent = f"Compiled in {timing.compile_s:.1f} s and simulated in {timing.run_s:.1f} s{where}."
    return [*tables, *_cautions(summary.cautions), Table(spent)]


def _tuning_tables(summary: summaries.TuningSummary) -> list[Table]:
    tables = tuning.tuning_tables(summary) + _cautions(summary.cautions)
    if isinstance(summary, summaries.LearningSummary):
        tables += learning.learning_tables(summary)
    if summary.margins:
        tables.append(margins.margins_table(summary.margins))
    if summary.fuel_floor:
        tables.append(Table(tuning.floor_sentence(summary.fuel_floor)))
    if summary.ranking and summary.controllers:
        laws = summary.controllers.items()
        files = ", ".join(f"{name} in {Path(law.gains_file or '').name}" for name, law in laws)
        tables.insert(0, Table(rivals.ranking_sentence(summary.ranking)))
        tables += [*rivals.ranking_tables(summary.ranking), Table(f"Tuned gains: {files}.")]
    return [*tables, Table(checks.verdict_sentence(summary.checks))]
