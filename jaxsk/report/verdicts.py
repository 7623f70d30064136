"""What a result comes to, in a few plain sentences."""

from jaxsk.core.text import duration, number
from jaxsk.report.tables import Summary, floor_sentence, ranking_sentence, tables
from jaxsk.summaries.margins import NO_CLASSICAL, NO_MARGINS
from jaxsk.summaries.runs import failure_note


def verdict(command: str, summary: Summary) -> tuple[bool, list[str]]:
    """Whether all is well, and what happened."""
    if command == "simulate":
        return summary["status"] == "ok", [_run(summary)]
    if command == "evaluate":
        batches = summary["controllers"]
        sentences = [f"{name}: {_batch(batch)}." for name, batch in batches.items()]
        return not any(batch["failed"] for batch in batches.values()), sentences
    if command == "pareto":
        return summary["feasible"], [_front(summary, name) for name in summary["fronts"]]
    new, old = ("Learned law", "Best fixed") if command == "learn" else ("Tuned gains", "Starting")
    sentences = [
        tables(command, summary)[-1].title,
        f"{new}: {_batch(summary['after'])}.",
        f"{old} gains: {_batch(summary['before'])}.",
    ]
    if "ranking" in summary:
        sentences.insert(1, ranking_sentence(summary["ranking"]))
    if summary.get("margins"):
        sentences.append(_margins(summary["margins"]))
    if summary.get("fuel_floor"):
        sentences.append(floor_sentence(summary["fuel_floor"]))
    return summary["feasible"], sentences


def _cost(fuel: float | None, km: float | None) -> str:
    error = f"{number(km * 1e3)} m" if km is not None and km < 0.1 else f"{number(km)} km"
    return f"{number(fuel)} m/s of fuel at a mean error of {error}"


def _run(summary: Summary) -> str:
    fuel, error = (summary["metrics"][name] for name in ("delta_v_m_s", "mean_error_km"))
    if summary["status"] == "ok":
        return f"The run finished on {_cost(fuel, error)}."
    when = duration(summary["end_time_s"])
    return f"The run failed ({summary['status']}) after {when}, having spent {number(fuel)} m/s."


def _batch(batch: Summary) -> str:
    if batch["failed"] == batch["runs"]:
        return failure_note(batch)
    fuel, error = (batch["metrics"][name]["mean"] for name in ("delta_v_m_s", "mean_error_km"))
    return f"{_cost(fuel, error)} ({failure_note(batch)})"


def _front(summary: Summary, name: str) -> str:
    met = [point for point in summary["fronts"][name] if point["feasible"]]
    if not met:
        return f"{name} met none of the limits."
    costs, levels = (
        f"from {number(met[0][key])} to {number(met[-1][key])}" for key in ("objective", "reached")
    )
    return f"{name}: {summary['objective']} runs {costs} as {summary['metric']} goes {levels}."


def _margins(found: Summary) -> str:
    if not found.get("is_linear", True):
        return NO_MARGINS
    if not found["stable"]:
        return "The linearised loop is UNSTABLE."
    if not found.get("has_classical", True):
        return f"The linearised loop is stable. {NO_CLASSICAL}"
    gain, phase = (
        number(
            min((value for value in found[name] if value is not None), default=None), "unlimited"
        )
        for name in ("gain_margin_db", "phase_margin_deg")
    )
    return (
        f"The linearised loop is stable, with margins of {gain} dB in gain and {phase}° in phase."
    )
