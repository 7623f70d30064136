"""The tables of a tune."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsk.core.text import Table, number
from jaxsk.summaries.runs import failure_note


def tuning_tables(summary: Mapping[str, Any]) -> list[Table]:
    """The last one is the verdict."""
    tables = [_before_and_after(summary, "On fresh draws")]
    for case, pair in enumerate(summary["other_scenarios"], 2):
        tables.append(_before_and_after(pair, f"Scenario {case}"))
    tables.append(_gains(summary["gains"]))
    if "basins" in summary.get("search", ()):
        tables.append(search_table(summary["search"], summary["objective"]["metric"]))
    if (checks := checks_table(summary["checks"])).rows:
        tables.append(checks)
    tables += sensitivity_tables(summary["sensitivity"])
    return [*tables, *map(Table, summary["notes"]), Table(_verdict(summary["checks"]))]


def _before_and_after(pair: Mapping[str, Any], title: str) -> Table:
    sides, several = ("before", "after"), pair["after"]["runs"] > 1
    columns = [(side, figure) for figure in ("mean", "p95")[: 1 + several] for side in sides]

    def cell(metric: str, side: str, figure: str) -> str:
        figures = pair[side]["metrics"][metric]
        return number(figures[figure], "never" if figures["never"] else "none")

    rows = [
        [name, *(cell(name, *column) for column in columns)] for name in pair["after"]["metrics"]
    ]
    header = [f"{figure} {side}" if several else side for side, figure in columns]
    notes = dict.fromkeys(failure_note(pair[side]) for side in sides)
    return Table(f"{title} ({'; after: '.join(notes)})", ["metric", *header], rows)


def _gains(gains: Mapping[str, Any]) -> Table:
    rows = [
        [name, number(gain["before"]), number(gain["after"])]
        for name, gain in gains.items()
        if not np.allclose(gain["before"], gain["after"], rtol=1e-9, atol=0)
    ]
    title = "Gains, in model units" if rows else "No gain changed."
    return Table(title, ["gain", "before", "after"], rows)


def search_table(search: Mapping[str, Any], objective: str) -> Table:
    basins, count = search["basins"], len(search["basins"])
    title = (
        f"The search screened {search['screened']:,} sets of gains and descended from "
        f"{search['descents']}; it found {count} basin{'s' * (count != 1)}"
    )
    if count < 2:
        return Table(f"{title}.")
    rows = [
        [
            str(place),
            number(basin["objective"]) + ("" if basin["within_limits"] else " (outside a limit)"),
            str(basin["descents"]),
            f"{basin['gain']}, by a factor of {basin['factor']:.3g}" if basin["gain"] else "",
        ]
        for place, basin in enumerate(basins, 1)
    ]
    draws = f" on {search['draws']} draws" if search["draws"] > 1 else ""
    return Table(title, ["basin", objective + draws, "descents", "differs most from 1 in"], rows)


def checks_table(checks: list[dict[str, Any]]) -> Table:
    several = any(check["scenario"] for check in checks)
    rows = [
        [
            f"{c['metric']} ({c['over']})" if c["over"] else c["metric"],
            c["condition"] + f", scenario {c['scenario'] + 1}" * several,
            number(
                c["value"],
                "no limit"
                if c["is_lower"] and c["met"]
                else "never"
                if "time" in c["metric"]
                else "none",
            )
            + f" ± {c['standard_error']:.2g}" * bool(c["standard_error"]),
            f"{'≥' if c['is_lower'] else '≤'} {number(c['limit'])}",
            "met" if c["met"] else "MISSED",
        ]
        for c in checks
        if c["over"] or not c["met"]
    ]
    return Table(
        "Validation with the exact law", ["limit", "condition", "value", "bound", ""], rows
    )


def sensitivity_tables(summary: dict[str, Any]) -> list[Table]:
    spreads = {f"spread of {path}": row for path, row in summary.get("uncertainties", {}).items()}
    rows, withheld = summary.get("gains", {}) | spreads, summary.get("withheld", [])
    names = [name for name in next(iter(rows.values()), ()) if name not in withheld]
    tables = []
    if names:
        cells = [
            [of, *("none" if rows[of][n] is None else f"{rows[of][n]:+.3f}" for n in names)]
            for of in sorted(rows, key=lambda of: -abs(rows[of][names[0]] or 0))
        ]
        tables.append(Table("Sensitivity: % change per 1 % change", ["of", *names], cells))
    if withheld:
        reason = "the gradient is zero there, or does not predict what a change of 1 % does"
        tables.append(Table(f"No sensitivity is given for {', '.join(withheld)}: {reason}."))
    return tables


def _verdict(checks: list[dict[str, Any]]) -> str:
    missed = next((check for check in checks if not check["met"]), None)
    if missed is None:
        return "All limits are met."
    value = number(missed["value"], "unbounded")
    value += f" ± {missed['standard_error']:.2g}" if missed["standard_error"] else ""
    return (
        f"The limits are NOT met: {missed['metric']} is {value} against "
        f"{number(missed['limit'])} ({missed['condition']}). These gains came closest."
    )
