"""The tables of a tune."""

import numpy as np

from jaxsk.core.text import Summary, Table, number
from jaxsk.core.words import MEANINGS, figure, label, measure
from jaxsk.summaries.runs import failure_note
from jaxsk.summaries.verdict import (
    checks_table,
    failure_sentence,
    objective_sentence,
    verdict_sentence,
)


def tuning_tables(summary: Summary) -> list[Table]:
    """The last one is the verdict."""
    tables = [Table(objective_sentence(summary)), _before_and_after(summary, "On fresh draws")]
    for case, pair in enumerate(summary["other_scenarios"], 2):
        tables.append(_before_and_after(pair, f"Scenario {case}"))
    tables.append(gains_table(summary["gains"]))
    if "basins" in summary.get("search", ()):
        tables.append(search_table(summary["search"], summary["objective"]["metric"]))
    if (checks := checks_table(summary["checks"])).rows:
        tables.append(checks)
    if failures := failure_sentence(summary["checks"]):
        tables.append(Table(failures))
    tables += sensitivity_tables(summary["sensitivity"])
    remarks = [*summary["notes"], *(f"Caution: {text}" for text in summary.get("cautions", ()))]
    return [*tables, *map(Table, remarks), Table(verdict_sentence(summary["checks"]))]


def _before_and_after(pair: Summary, title: str) -> Table:
    sides = ("before", "after")
    several = pair["after"]["runs"] > 1
    columns = [(side, over) for over in ("mean", "p95")[: 1 + several] for side in sides]

    def cell(metric: str, side: str, over: str) -> str:
        figures = pair[side]["metrics"][metric]
        return figure(metric, figures[over], "never" if figures["never"] else "none")

    rows = [
        [label(name), *(cell(name, *column) for column in columns)]
        for name in pair["after"]["metrics"]
    ]
    names = {"mean": "mean", "p95": "95th percentile"}
    header = [f"{names[over]} {side}" if several else side for side, over in columns]
    notes = dict.fromkeys(failure_note(pair[side]) for side in sides)
    return Table(f"{title} ({'; after: '.join(notes)})", ["", *header], rows)


def gains_table(gains: Summary, in_full: bool = False) -> Table:
    """Those that changed, or `in_full` all of them with their meanings."""

    def shown(gain: Summary, side: str) -> str:
        if "unit" not in gain:
            return f"{number(gain[side])} in model units"
        return measure(np.multiply(gain[side], gain["model_unit"]), gain["unit"])

    if in_full:
        rows = [
            [
                name,
                shown(gain, "before"),
                shown(gain, "after"),
                MEANINGS.get(name.split(".")[-1], ""),
            ]
            for name, gain in gains.items()
        ]
        return Table("", ["gain", "before", "after", "meaning"], rows)
    rows = [
        [name, shown(gain, "before"), shown(gain, "after")]
        for name, gain in gains.items()
        if not np.allclose(gain["before"], gain["after"], rtol=1e-9, atol=0)
    ]
    return Table(
        "Gains that changed" if rows else "No gain changed.", ["gain", "before", "after"], rows
    )


def search_table(search: Summary, objective: str) -> Table:
    basins = search["basins"]
    count = len(search["basins"])
    title = (
        f"The search screened {search['screened']:,} sets of gains and descended from "
        f"{search['descents']}; it found {count} basin{'s' * (count != 1)}"
    )
    if count < 2:
        return Table(f"{title}.")
    rows = [
        [
            str(place),
            figure(objective, basin["objective"])
            + ("" if basin["within_limits"] else " (outside a limit)"),
            str(basin["descents"]),
            f"{basin['gain']}, by a factor of {basin['factor']:.3g}" if basin["gain"] else "",
        ]
        for place, basin in enumerate(basins, 1)
    ]
    draws = f" on {search['draws']} draws" if search["draws"] > 1 else ""
    return Table(
        title, ["basin", label(objective) + draws, "descents", "differs most from 1 in"], rows
    )


def sensitivity_tables(summary: Summary) -> list[Table]:
    spreads = {f"spread of {path}": row for path, row in summary.get("uncertainties", {}).items()}
    rows = summary.get("gains", {}) | spreads
    withheld = summary.get("withheld", [])
    names = [name for name in next(iter(rows.values()), ()) if name not in withheld]
    tables = []
    if names:
        cells = [
            [of, *("none" if rows[of][n] is None else f"{rows[of][n]:+.3f}" for n in names)]
            for of in sorted(rows, key=lambda of: -abs(rows[of][names[0]] or 0))
        ]
        tables.append(
            Table("Sensitivity: % change per 1 % change", ["of", *map(label, names)], cells)
        )
    if withheld:
        reason = "the gradient is zero there, or does not predict what a change of 1 % does"
        tables.append(
            Table(f"No sensitivity is given for {', '.join(map(label, withheld))}: {reason}.")
        )
    return tables
