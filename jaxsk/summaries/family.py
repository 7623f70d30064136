"""The tables of a family of missions."""

import numpy as np

from jaxsk.core.text import Summary, Table
from jaxsk.core.words import figure, label, measure, percent
from jaxsk.summaries.verdict import verdict_sentence

#: Of the bound on the share of missions that miss: the upper end of a 95 % interval.
_RISK = 0.025


def input_label(name: str) -> str:
    metric = name.removeprefix("limits.")
    return name if metric == name else f"limit on {label(metric)}"


def surplus(mission: Summary) -> float | None:
    """The share by which the network's objective is above that of a successful tune."""
    alone = mission["alone"]
    if not (alone and alone["feasible"] and alone["value"] and mission["value"] is not None):
        return None
    return (mission["value"] - alone["value"]) / abs(alone["value"])


def family_tables(summary: Summary) -> list[Table]:
    inputs = summary["inputs"]
    metric = summary["objective"]["metric"]
    rows = []
    is_compared = any(mission["alone"] for mission in summary["missions"])
    for mission in summary["missions"]:
        pairs = zip(mission["inputs"], inputs, strict=True)
        cells = [*(measure(x, each["unit"]) for x, each in pairs), figure(metric, mission["value"])]
        if is_compared:
            share = surplus(mission)
            difference = "missed its limits" if share is None else f"{100 * share:+.1f} %"
            cells += [figure(metric, mission["alone"]["value"]), difference]
        rows.append([*cells, "met" if mission["feasible"] else "NOT met"])
    header = [*(input_label(each["name"]) for each in inputs), label(metric)]
    header += [*["tuned alone", "difference"] * is_compared, "limits"]
    title = (
        f"On missions that training never saw, with {summary['missions'][0]['runs']:,} draws each"
    )
    verdict, *others = family_sentences(summary)
    remarks = [*others, *summary["notes"], *(f"Caution: {text}" for text in summary["cautions"])]
    return [Table(title, header, rows), *map(Table, [*remarks, verdict])]


def family_sentences(summary: Summary) -> list[str]:
    """The verdict, and then what the network is and how it compares."""
    missions = summary["missions"]
    name = label(summary["objective"]["metric"])
    missed = [mission for mission in missions if not mission["feasible"]]
    verdict = verdict_sentence((missed or missions)[0]["checks"])
    if missed:
        verdict = verdict.removesuffix(" These gains came closest.")
        found = [
            f"{len(missed)} of {len(missions)} missions fail validation. In the first: {verdict}"
        ]
    else:
        found = [f"On each of {len(missions)} missions: {verdict[0].lower()}{verdict[1:]}"]
    spans = map(_span, summary["inputs"])
    found.append(f"The network sets {', '.join(missions[0]['gains'])} from {', '.join(spans)}.")
    if shares := [share for share in map(surplus, missions) if share is not None]:
        mean = 100 * np.mean(shares)
        worst = 100 * max(shares)
        found.append(
            f"Against tuning each mission alone, its {name} differs by {mean:+.1f} % on average, "
            f"and by {worst:+.1f} % at worst."
        )
    if not missed:
        beyond = percent(1 - _RISK ** (1 / len(missions)))
        found.append(
            f"So few missions cannot rule out that up to {beyond} of the family miss a limit; "
            "evaluate a mission before you rely on its gains."
        )
    return found


def _span(each: Summary) -> str:
    low, high = (measure(each["values"][end], each["unit"]) for end in (0, -1))
    return f"{input_label(each['name'])} ({low} to {high})"
