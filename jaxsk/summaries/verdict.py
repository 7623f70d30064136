"""What a tune was asked, what it reached, and how sure that is."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from jaxsk.core.text import Summary, Table
from jaxsk.core.words import figure, label, percent, statistic

Checks: TypeAlias = Sequence[Summary]


def _status(check: Summary) -> str:
    """Release 1.0.0 stored only whether a limit was met."""
    return check.get("status") or ("met" if check["met"] else "missed")


def _confidence(checks: Checks) -> str | None:
    level = next((check["confidence"] for check in checks if check.get("confidence")), None)
    return level and f"{100 * level:g} % confidence"


def objective_sentence(summary: Summary) -> str:
    goal = summary["objective"]
    is_random = summary["after"]["runs"] > 1
    name = goal["metric"]
    text = f"Minimised {label(name)}" + f", as the {statistic(goal['over'])}" * is_random + ": "
    text += figure(name, goal["value"])
    if goal.get("ci95") and goal["over"] != "worst":
        text += f" (95 % interval {figure(name, goal['ci95'], '?', ' to ')})"
    if goal.get("before") is not None:
        text += f", from {figure(name, goal['before'])}"
    return f"{text}."


def limit_sentences(checks: Checks) -> list[str]:
    """One for each limit, under the condition in which it fares worst."""

    def standing(check: Summary) -> tuple[int, float]:
        reached = check["value"] if check.get("bound") is None else check["bound"]
        gap = (
            math.inf if reached is None else (reached - check["limit"]) / (abs(check["limit"]) or 1)
        )
        severity = ["met", "not shown", "missed"].index(_status(check))
        return severity, -gap if check["is_lower"] else gap

    sentences = []
    for key in dict.fromkeys((c["metric"], c["over"]) for c in checks if c["over"]):
        check = max((c for c in checks if (c["metric"], c["over"]) == key), key=standing)
        name = check["metric"]
        bound = check.get("bound")
        text = f"Limit on {_what(check)}: {_limit(check)}. It is {_value(check)}"
        text += f" ({check['condition']})" * (check["condition"] != "fresh draws")
        if check.get("share_beyond"):
            text += f"; at most {percent(check['share_beyond'])} of all runs are worse"
        elif bound is not None:
            text += f", and {_side(check)} {figure(name, bound)}"
        if check.get("share_beyond") or bound is not None:
            text += f" with {_confidence([check])}"
        sentences.append(f"{text}: {_status(check)}.")
    return sentences


def failure_sentence(checks: Checks) -> str | None:
    counts = [check for check in checks if check["metric"] == "failed runs"]
    if not counts or not all(check.get("share_beyond") for check in counts):
        return None
    check = max(counts, key=lambda check: check["share_beyond"])
    return (
        f"None of {check['draws']:,} runs failed, so with {_confidence(counts)} at most "
        f"{percent(check['share_beyond'])} of all runs do."
    )


def _what(check: Summary) -> str:
    is_drawn = check["over"] not in ("", "nominal") and check.get("confidence", True)
    over = statistic(check["over"], check["is_lower"])
    return label(check["metric"]) + (f", {over}" if is_drawn else "")


def _side(check: Summary) -> str:
    return "at least" if check["is_lower"] else "at most"


def _limit(check: Summary) -> str:
    return f"{_side(check)} {figure(check['metric'], check['limit'])}"


def _value(check: Summary) -> str:
    missing = "unlimited" if check["is_lower"] and check["met"] else None
    return figure(check["metric"], check["value"], missing)


def checks_table(checks: Checks) -> Table:
    several = any(check["scenario"] for check in checks)
    level = _confidence(checks)

    def sure(check: Summary) -> str:
        if check.get("share_beyond"):
            return f"up to {percent(check['share_beyond'])} of runs are worse"
        has_bound = check["over"] and check.get("confidence")
        return figure(check["metric"], check["bound"], "too few draws") if has_bound else ""

    rows = [
        [
            _what(c),
            c["condition"] + f", scenario {c['scenario'] + 1}" * several,
            _limit(c),
            _value(c),
            *([sure(c)] if level else []),
            "met" if c["met"] else _status(c).upper(),
        ]
        for c in checks
        if c["over"] or not c["met"]
    ]
    header = ["limit on", "condition", "allowed", "value", *[f"bound, {level}"] * bool(level), ""]
    return Table("Validation with the exact law", header, rows)


def verdict_sentence(checks: Checks) -> str:
    level = _confidence(checks)
    unmet = [check for check in checks if not check["met"]]
    if not unmet:
        if shares := [c["share_beyond"] for c in checks if c["over"] and c.get("share_beyond")]:
            but = f"up to {percent(max(shares))} of all runs may exceed a limit on the worst"
            return f"All limits are met, with {level}, except that {but}."
        return f"All limits are met, with {level}." if level else "All limits are met."
    check = next((check for check in unmet if _status(check) == "missed"), unmet[0])
    facts = f"{_what(check)} is {_value(check)} against {figure(check['metric'], check['limit'])}"
    if check["metric"] == "failed runs":
        facts = f"{check['value']:,.0f} of the runs failed"
    facts += f" ({check['condition']})"
    if _status(check) == "missed":
        return f"The limits are NOT met: {facts}. These gains came closest."
    key = "validation_budget" if check["bound"] is None else "validation_draws"
    return (
        f"The limits are NOT SHOWN to hold: {facts}, but {check['draws']:,} draws cannot show that "
        f"with {level}. Raise tune.{key}."
    )
