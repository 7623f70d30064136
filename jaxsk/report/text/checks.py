"""What the checks of a validation say: each limit, how sure that is, and the verdict."""

import math
from collections.abc import Sequence

from jaxsk.analysis.checks import AS_TUNED, FAILED_RUNS, MET, MISSED, NOT_SHOWN
from jaxsk.core.metric_table import CLASSICAL_MARGINS, MARGINS
from jaxsk.core.text import Table
from jaxsk.core.words import figure, label, percent, statistic
from jaxsk.report.summaries import CheckSummary


def _confidence(checks: Sequence[CheckSummary]) -> str | None:
    level = next((check.confidence for check in checks if check.confidence), None)
    return f"{100 * level:g} % confidence" if level else None


def _subject(check: CheckSummary) -> str:
    """The metric, with its statistic if runs differ."""
    if check.over in ("", "nominal") or not check.confidence:
        return label(check.metric)
    return f"{label(check.metric)}, {statistic(check.over, check.is_lower)}"


def _bounded(check: CheckSummary, value: float | None) -> str:
    return f"{'at least' if check.is_lower else 'at most'} {figure(check.metric, value)}"


def _value(check: CheckSummary) -> str:
    return figure(check.metric, check.value, "unlimited" if check.is_lower and check.met else None)


def _severity(check: CheckSummary) -> tuple[int, float]:
    reached = check.value if check.bound is None else check.bound
    limit = check.limit or 0.0
    gap = math.inf if reached is None else (reached - limit) / (abs(limit) or 1)
    return [MET, NOT_SHOWN, MISSED].index(check.status), -gap if check.is_lower else gap


def limit_sentences(checks: Sequence[CheckSummary]) -> list[str]:
    """One sentence for each limit, under the condition in which it fares worst."""
    sentences = []
    for key in dict.fromkeys((c.metric, c.over) for c in checks if c.over):
        check = max((c for c in checks if (c.metric, c.over) == key), key=_severity)
        text = f"Limit on {_subject(check)}: {_bounded(check, check.limit)}. It is {_value(check)}"
        if check.condition != AS_TUNED:
            text += f" ({check.condition})"
        if check.share_beyond:
            text += f"; at most {percent(check.share_beyond)} of all runs are worse"
        elif check.bound is not None:
            text += f", and {_bounded(check, check.bound)}"
        if check.share_beyond or check.bound is not None:
            text += f" with {_confidence([check])}"
        sentences.append(f"{text}: {check.status}.")
    return sentences


def failure_sentence(checks: Sequence[CheckSummary]) -> str | None:
    """How many runs may fail, if none did and runs differ."""
    counts = [check for check in checks if check.metric == FAILED_RUNS]
    shares = [(check.share_beyond, check.draws) for check in counts if check.share_beyond]
    if not shares or len(shares) < len(counts):
        return None
    share, draws = max(shares)
    return (
        f"None of {draws:,} runs failed, so with {_confidence(counts)} at most "
        f"{percent(share)} of all runs do."
    )


def checks_table(checks: Sequence[CheckSummary]) -> Table:
    has_several = any(check.scenario for check in checks)
    level = _confidence(checks)
    rows = []
    for check in (check for check in checks if check.over or not check.met):
        which = f", scenario {check.scenario + 1}" if has_several else ""
        is_of_loop = check.metric in MARGINS and check.condition == AS_TUNED
        row = [
            _subject(check),
            ("linearised" if is_of_loop else check.condition) + which,
            _bounded(check, check.limit),
            _value(check),
        ]
        if check.share_beyond:
            row.append(f"up to {percent(check.share_beyond)} of runs are worse")
        elif check.over and check.confidence:
            row.append(figure(check.metric, check.bound, "too few draws"))
        elif level:
            row.append("")
        rows.append([*row, MET if check.met else check.status.upper()])
    bound = [f"bound, {level}"] if level else []
    header = ["limit on", "condition", "allowed", "value", *bound, ""]
    return Table("Validation with the exact law", header, rows)


def _lowered(check: CheckSummary) -> str:
    usual, limit = (figure(check.metric, value) for value in (check.usual, check.limit))
    name = label(check.metric)
    return f"The law cannot reach the usual {name} of {usual}, so it was held to {limit}."


def verdict_sentence(
    checks: Sequence[CheckSummary], if_missed: str = " These gains came closest."
) -> str:
    level = _confidence(checks)
    unmet = [check for check in checks if not check.met]
    if not unmet:
        text = f"All limits are met, with {level}" if level else "All limits are met"
        if shares := [check.share_beyond for check in checks if check.over and check.share_beyond]:
            share = percent(max(shares))
            text += f", except that up to {share} of all runs may exceed a limit on the worst"
        return " ".join([f"{text}.", *dict.fromkeys(_lowered(c) for c in checks if c.usual)])
    check = next((check for check in unmet if check.status == MISSED), unmet[0])
    facts = f"{_subject(check)} is {_value(check)} against {figure(check.metric, check.limit)}"
    if check.metric == FAILED_RUNS:
        facts = f"{check.value:,.0f} of the runs failed"
    if check.metric in CLASSICAL_MARGINS and check.value == 0:
        facts = "the linearised loop is UNSTABLE"
    if check.over != "nominal" or check.condition != AS_TUNED:
        facts += f" ({check.condition})"
    if check.status == MISSED:
        return f"The limits are NOT met: {facts}.{if_missed}"
    key = "validation_budget" if check.bound is None else "validation_draws"
    return (
        f"The limits are NOT SHOWN to hold: {facts}, but {check.draws:,} draws cannot show that "
        f"with {level}. Raise tune.{key}."
    )
