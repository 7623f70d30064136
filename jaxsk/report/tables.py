"""Any summary in words: as tables for the terminal, a notebook and the page, and as a headline."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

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
    if cost := margins.cost_sentence(summary):
        tables.append(Table(cost))
    if summary.fuel_floor:
        tables.append(Table(tuning.floor_sentence(summary.fuel_floor)))
    if summary.ranking and summary.controllers:
        laws = summary.controllers.items()
        files = ", ".join(f"{name} in {Path(law.gains_file or '').name}" for name, law in laws)
        tables.insert(0, Table(rivals.ranking_sentence(summary.ranking)))
        tables += [*rivals.ranking_tables(summary.ranking), Table(f"Tuned gains: {files}.")]
    return [*tables, Table(checks.verdict_sentence(summary.checks))]


class Headline(NamedTuple):
    """The few sentences that open a page."""

    is_good: bool
    sentences: list[str]


def headline(summary: summaries.CommandSummary) -> Headline:
    match summary:
        case summaries.RunSummary():
            return Headline(summary.status == "ok", [runs.run_sentence(summary)])
        case summaries.BatchSummary(controllers=dict(batches)):
            sentences = [runs.batch_sentence(name, batch) for name, batch in batches.items()]
            return Headline(not any(batch.failed for batch in batches.values()), sentences)
        case summaries.FrontSummary():
            sentences = [rivals.front_sentence(summary, name) for name in summary.fronts]
            return Headline(bool(summary.feasible), sentences)
        case summaries.FamilySummary():
            sentences = [family.family_verdict(summary), *family.family_sentences(summary)]
            return Headline(summary.feasible, sentences)
        case summaries.TuningSummary():
            is_good = summary.feasible and not _is_unstable(summary)
            return Headline(is_good, list(filter(None, _tuning_sentences(summary))))
    raise TypeError(f"{type(summary).__name__} is not the summary of a command")


def _is_unstable(summary: summaries.TuningSummary) -> bool:
    """That can be so of a loop that meets its limits, if the default ones were lifted."""
    points = summary.frozen if isinstance(summary, summaries.LearningSummary) else []
    return any(loop and loop.is_unstable for loop in [summary.margins, *points])


def _tuning_sentences(summary: summaries.TuningSummary) -> list[str | None]:
    after = summary.after
    is_learned = isinstance(summary, summaries.LearningSummary)
    return [
        checks.verdict_sentence(summary.checks),
        rivals.ranking_sentence(summary.ranking) if summary.ranking else None,
        tuning.objective_sentence(summary),
        *checks.limit_sentences(summary.checks),
        f"{runs.failure_note(after)}." if after.failed else checks.failure_sentence(summary.checks),
        runs.propellant_sentence(after),
        *(learning.learning_sentences(summary) if is_learned else []),  # type: ignore[arg-type]
        margins.margins_sentence(summary.margins) if summary.margins else None,
        margins.cost_sentence(summary),
    ]
