"""The table of stability margins."""

from typing import Any

from jaxsk.core.text import Table, number

_CLASSICAL = ("gain_margin_db", "phase_margin_deg", "delay_margin_s", "disk_margin")
NO_CLASSICAL = "Gain and phase margins are not given for a loop with timed fixes or a lag."
NO_MARGINS = "There are no margins: the law has no finite derivative at zero error."


def margins_table(summary: dict[str, Any]) -> Table:
    if not summary.get("is_linear", True):
        return Table(NO_MARGINS)
    verdict = "stable" if summary["stable"] else "UNSTABLE"
    largest = number(summary["floquet_multiplier"], "too large to compute")
    rows = [[name, *(number(v, "no limit") for v in summary[name])] for name in _CLASSICAL]
    title = f"The linearised loop is {verdict}: largest Floquet multiplier {largest}"
    if not summary.get("has_classical", True):
        return Table(f"{title}. {NO_CLASSICAL}")
    return Table(title, ["margin", "x", "y", "z"], rows)
