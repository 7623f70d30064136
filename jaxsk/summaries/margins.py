"""The table of stability margins, and what is alarming in it."""

from jaxsk.core.text import Summary, Table, number
from jaxsk.core.words import figure, label

_CLASSICAL = ("gain_margin_db", "phase_margin_deg", "delay_margin_s", "disk_margin")
#: What is commonly asked of flight control loops.
_USUAL = {"gain_margin_db": 6.0, "phase_margin_deg": 30.0}
NO_MARGINS = "There are no margins: the law has no finite derivative at zero error."


def _by_axis(summary: Summary, name: str) -> list[float | None]:
    """Release 1.0.0 gave no figure for all axes."""
    return [*summary[name], *([summary["all_axes"][name]] if summary.get("all_axes") else [])]


def least_margin(summary: Summary, name: str) -> float | None:
    return min((value for value in _by_axis(summary, name) if value is not None), default=None)


def margins_table(summary: Summary) -> Table:
    if not summary.get("is_linear", True):
        return Table(NO_MARGINS)
    verdict = "stable" if summary["stable"] else "UNSTABLE"
    largest = number(summary["floquet_multiplier"], "too large to compute")
    rows = [
        [label(name), *(figure(name, value, "no limit") for value in _by_axis(summary, name))]
        for name in _CLASSICAL
    ]
    title = f"The linearised loop is {verdict}: largest Floquet multiplier {largest}"
    return Table(title, ["margin", "x", "y", "z", "all axes"][: len(rows[0])], rows)


def margin_cautions(summary: Summary) -> list[str]:
    if not (summary.get("is_linear", True) and summary["stable"]):
        return []
    found = [
        f"The {label(name)} is only {figure(name, least)}, where {figure(name, usual)} is usual."
        for name, usual in _USUAL.items()
        if (least := least_margin(summary, name)) is not None and least < usual
    ]
    if not summary.get("covers_period", True):
        found.append("The margins are of the run's own part of the orbit, as if that repeated.")
    delay = least_margin(summary, "delay_margin_s")
    sample = summary.get("sample_time_s")
    if delay is not None and sample and delay <= sample * (1 + 1e-6):
        margin = figure("delay_margin_s", delay)
        found.append(
            f"The delay margin is {margin}: commands that come one sample late lose the loop."
        )
    return found
