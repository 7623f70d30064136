"""What a command's result comes to, in the few sentences that open its page."""

from typing import NamedTuple

from jaxsk.report import summaries
from jaxsk.report.text import checks, family, learning, margins, rivals, runs, tuning


class Headline(NamedTuple):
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
            return Headline(summary.feasible, list(filter(None, _tuning_sentences(summary))))
    raise TypeError(f"{type(summary).__name__} is not the summary of a command")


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
    ]
