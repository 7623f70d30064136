"""A command's summary as tables and as a verdict, for the terminal and for the page."""

from collections.abc import Mapping
from typing import Any

from jaxsk.core.text import Table, duration, number
from jaxsk.simulation.evaluate import failure_note, statistics_table
from jaxsk.simulation.margins import margins_table
from jaxsk.simulation.result import run_table

Summary = Mapping[str, Any]


def tables(command: str, summary: Summary) -> list[Table]:
    if command == "simulate":
        return [run_table(summary)]
    if command == "evaluate":
        return _evaluation_tables(summary)
    # The optimisers are slow to import, and `simulate` has no use for them.
    from jaxsk.optimize.learned import learning_tables
    from jaxsk.optimize.outcome import tuning_tables
    from jaxsk.optimize.pareto import front_table

    if command == "pareto":
        return [front_table(summary)]
    *body, verdict = learning_tables(summary) if command == "learn" else tuning_tables(summary)
    if summary.get("margins"):
        body.append(margins_table(summary["margins"]))
    if summary.get("fuel_floor"):
        body.append(Table(_floor_sentence(summary["fuel_floor"])))
    return [*body, verdict]


def _evaluation_tables(summary: Summary) -> list[Table]:
    found = [statistics_table(batch, name) for name, batch in summary["controllers"].items()]
    first = next(iter(summary["controllers"]))
    for name, paired in summary["differences"].items():
        rows = [
            [metric, number(figures["mean"]), " to ".join(map(number, figures["mean_ci95"]))]
            for metric, figures in paired["metrics"].items()
            if figures["mean"] is not None
        ]
        found.append(
            Table(
                f"{name} less {first}, over {paired['pairs']:,} paired runs",
                ["metric", "mean", "95 % interval"],
                rows,
            )
        )
    timing = summary["timing"]
    return [
        *found,
        Table(f"Compiled in {timing['compile_s']:.1f} s and flown in {timing['run_s']:.1f} s."),
    ]


def _floor_sentence(floor: Summary) -> str:
    ratio = f"{floor['ratio']:.3g} times" if floor["ratio"] else "more than"
    return (
        f"Fuel is {ratio} the floor of {number(floor['floor_m_s'])} m/s, the least that perfect "
        f"foreknowledge would need on the first {floor['runs']} validation draw{'s' * (floor['runs'] > 1)}."
    )


def _error(km: float | None) -> str:
    return f"{number(km * 1e3)} m" if km is not None and km < 0.1 else f"{number(km, 'no')} km"


def _fuel_and_error(batch: Summary) -> str:
    if batch["failed"] == batch["runs"]:
        return "no run finished"
    fuel, error = (batch["metrics"][name]["mean"] for name in ("delta_v_m_s", "mean_error_km"))
    return f"{number(fuel)} m/s of fuel at a mean error of {_error(error)}"


def verdict(command: str, summary: Summary) -> tuple[bool, list[str]]:
    """Whether all is well, and what happened in a few sentences."""
    if command == "simulate":
        fuel, error = (summary["metrics"][name] for name in ("delta_v_m_s", "mean_error_km"))
        if summary["status"] != "ok":
            return False, [
                f"The run failed ({summary['status']}) after {duration(summary['end_time_s'])}, having spent {number(fuel)} m/s."
            ]
        return True, [
            f"The run finished on {number(fuel)} m/s of fuel at a mean error of {_error(error)}."
        ]
    if command == "evaluate":
        batches = summary["controllers"]
        sentences = [
            f"{name}: {_fuel_and_error(batch)} ({failure_note(batch)})."
            for name, batch in batches.items()
        ]
        return not any(batch["failed"] for batch in batches.values()), sentences
    if command == "pareto":
        met = {
            name: [p for p in points if p["feasible"]] for name, points in summary["fronts"].items()
        }
        return summary["feasible"], [
            f"{name}: {summary['objective']} runs from {number(points[0]['objective'])} to {number(points[-1]['objective'])} "
            f"as {summary['metric']} goes from {number(points[0]['reached'])} to {number(points[-1]['reached'])}."
            if points
            else f"{name} met none of the limits."
            for name, points in met.items()
        ]
    subject, other = (
        ("The learned law needs", "The best fixed gains")
        if command == "learn"
        else ("The tuned gains need", "The starting gains")
    )
    sentences = [
        tables(command, summary)[-1].title,
        f"{subject} {_fuel_and_error(summary['after'])} ({failure_note(summary['after'])}).",
        f"{other}: {_fuel_and_error(summary['before'])}.",
    ]
    if found := summary.get("margins"):
        least = [
            min((v for v in found[name] if v is not None), default=None)
            for name in ("gain_margin_db", "phase_margin_deg")
        ]
        room = f", with at least {number(least[0], 'unlimited')} dB of gain margin and {number(least[1], 'unlimited')}° of phase margin"
        sentences.append(
            f"The linearised loop is stable{room}."
            if found["stable"]
            else "The linearised loop is UNSTABLE."
        )
    if summary.get("fuel_floor"):
        sentences.append(_floor_sentence(summary["fuel_floor"]))
    return summary["feasible"], sentences
