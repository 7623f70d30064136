"""What a result comes to, in a few plain sentences."""

from typing import NamedTuple

from jaxsk.core.text import Summary
from jaxsk.core.words import figure, label, measure
from jaxsk.report.tables import ranking_sentence
from jaxsk.summaries import verdict as said
from jaxsk.summaries.family import family_sentences
from jaxsk.summaries.learning import learning_sentences
from jaxsk.summaries.margins import NO_MARGINS, least_margin
from jaxsk.summaries.runs import failure_note


class Verdict(NamedTuple):
    is_good: bool
    sentences: list[str]
    cautions: list[str]


def verdict(command: str, summary: Summary) -> Verdict:
    cautions = [*summary.get("cautions", ()), *summary["warnings"]]
    if command == "simulate":
        return Verdict(summary["status"] == "ok", [_run(summary)], cautions)
    if command == "evaluate":
        batches = summary["controllers"]
        sentences = [f"{name}: {_batch(batch)}." for name, batch in batches.items()]
        return Verdict(not any(batch["failed"] for batch in batches.values()), sentences, cautions)
    if command == "pareto":
        return Verdict(
            summary["feasible"], [_front(summary, n) for n in summary["fronts"]], cautions
        )
    if command == "family":
        return Verdict(summary["feasible"], family_sentences(summary), cautions)
    checks = summary["checks"]
    after = summary["after"]
    found = [
        said.verdict_sentence(checks),
        "ranking" in summary and ranking_sentence(summary["ranking"]),
        said.objective_sentence(summary),
        *said.limit_sentences(checks),
        f"{failure_note(after)}." if after["failed"] else said.failure_sentence(checks),
        _propellant(after),
        *(learning_sentences(summary) if command == "learn" else ()),
        summary.get("margins") and _margins(summary["margins"]),
    ]
    return Verdict(summary["feasible"], [sentence for sentence in found if sentence], cautions)


def _cost(fuel: float | None, km: float | None) -> str:
    return f"{measure(fuel, 'm/s')} of fuel at a mean error of {measure(km, 'km')}"


def _run(summary: Summary) -> str:
    fuel, error = (summary["metrics"][name] for name in ("delta_v_m_s", "mean_error_km"))
    if summary["status"] == "ok":
        return f"The run finished on {_cost(fuel, error)}."
    when = measure(summary["end_time_s"], "s")
    spent = measure(fuel, "m/s")
    return f"The run failed ({summary['status']}) after {when}, having spent {spent}."


def _batch(batch: Summary) -> str:
    if batch["failed"] == batch["runs"]:
        return failure_note(batch)
    fuel, error = (batch["metrics"][name]["mean"] for name in ("delta_v_m_s", "mean_error_km"))
    return f"{_cost(fuel, error)} ({failure_note(batch)})"


def _propellant(batch: Summary) -> str | None:
    if not (spent := batch["metrics"].get("propellant_kg")):
        return None
    mean, most = (measure(spent[over], "kg") for over in ("mean", "max"))
    spread = f" on average, and {most} in the worst of these runs" * (batch["runs"] > 1)
    return f"Propellant: {mean}{spread}."


def _front(summary: Summary, name: str) -> str:
    met = [point for point in summary["fronts"][name] if point["feasible"]]
    if not met:
        return f"{name} met none of the limits."
    cost = summary["objective"]
    traded = summary["metric"]
    costs, levels = (
        f"from {figure(metric, met[0][key])} to {figure(metric, met[-1][key])}"
        for metric, key in ((cost, "objective"), (traded, "reached"))
    )
    return f"{name}: {label(cost)} runs {costs} as the {label(traded)} goes {levels}."


def _margins(found: Summary) -> str:
    if not found.get("is_linear", True):
        return NO_MARGINS
    if not found["stable"]:
        return "The linearised loop is UNSTABLE."
    gain, phase, delay = (
        figure(name, least_margin(found, name), "no limit")
        for name in ("gain_margin_db", "phase_margin_deg", "delay_margin_s")
    )
    return (
        f"The linearised loop is stable. Its least margins are {gain} in gain, {phase} in phase "
        f"and {delay} in delay."
    )
