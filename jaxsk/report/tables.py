"""A command's summary as tables, for the terminal and for the page."""

from pathlib import Path

from jaxsk.core.text import Summary, Table
from jaxsk.core.words import figure, label, measure
from jaxsk.summaries.family import family_tables
from jaxsk.summaries.learning import learning_tables
from jaxsk.summaries.margins import margins_table
from jaxsk.summaries.rivals import front_tables, ranking_tables
from jaxsk.summaries.runs import run_table, statistics_table
from jaxsk.summaries.tuning import tuning_tables


def tables(command: str, summary: Summary) -> list[Table]:
    if command == "simulate":
        return [run_table(summary)]
    if command == "evaluate":
        return _evaluation_tables(summary)
    if command == "pareto":
        return front_tables(summary)
    if command == "family":
        return family_tables(summary)
    *body, verdict = learning_tables(summary) if command == "learn" else tuning_tables(summary)
    if summary.get("margins"):
        body.append(margins_table(summary["margins"]))
    if summary.get("fuel_floor"):
        body.append(Table(floor_sentence(summary["fuel_floor"])))
    if "ranking" in summary:
        best = Table(ranking_sentence(summary["ranking"]))
        files = ", ".join(
            f"{name} in {Path(law['gains_file']).name}"
            for name, law in summary["controllers"].items()
        )
        body = [best, *body, *ranking_tables(summary["ranking"]), Table(f"Tuned gains: {files}.")]
    return [*body, verdict]


def _evaluation_tables(summary: Summary) -> list[Table]:
    found = [statistics_table(batch, name) for name, batch in summary["controllers"].items()]
    first = next(iter(summary["controllers"]))
    for name, paired in summary["differences"].items():
        rows = [
            [
                label(metric),
                figure(metric, figures["mean"]),
                figure(metric, figures["mean_ci95"], joint=" to "),
            ]
            for metric, figures in paired["metrics"].items()
            if figures["mean"] is not None
        ]
        found.append(
            Table(
                f"{name} less {first}, over {paired['pairs']:,} paired runs",
                ["", "mean", "95 % interval"],
                rows,
            )
        )
    timing = summary["timing"]
    spent = f"in {timing['run_s']:.1f} s"
    if "device" in timing:
        spent += f" on the {timing['device'].upper()}"
    return [
        *found,
        *(Table(f"Caution: {text}") for text in summary.get("cautions", ())),
        Table(f"Compiled in {timing['compile_s']:.1f} s and simulated {spent}."),
    ]


def ranking_sentence(ranking: Summary) -> str:
    first = ranking["laws"][0]
    standing = "ranks first" if first["feasible"] else "ranks first, but no law met the limits"
    return f"The law '{first['controller']}' {standing}; the figures are its own."


def floor_sentence(floor: Summary) -> str:
    tuned, least = (measure(floor[key], "m/s") for key in ("tuned_m_s", "floor_m_s"))
    ratio = f"{floor['ratio']:.3g} times" if floor["ratio"] else "against"
    start = f"On the first {floor['runs']} validation draws the" if floor["runs"] > 1 else "The"
    text = f"{start} law spends {tuned}, {ratio} the {least} that perfect foreknowledge would need"
    if floor.get("is_bound"):
        return f"{text}. On this reference and the linearised motion, no controller can spend less."
    return f"{text}. That is an estimate, not a bound" + (
        f": {floor['doubt']}." if floor.get("doubt") else "."
    )
