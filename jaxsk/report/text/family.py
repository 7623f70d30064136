"""The table and sentences of a family of missions."""

import numpy as np

from jaxsk.analysis.confidence import unseen_share_bound
from jaxsk.core.text import Table
from jaxsk.core.words import figure, label, measure, percent
from jaxsk.optimize.parameters.missions import LIMIT
from jaxsk.report.summaries import FamilyInput, FamilySummary
from jaxsk.report.text.checks import verdict_sentence

#: The share of missions that miss is bounded by the upper end of a 95 % interval.
_RISK = 0.025


def input_label(each: FamilyInput) -> str:
    metric = each.name.removeprefix(LIMIT)
    return each.name if metric == each.name else f"limit on {label(metric)}"


def missions_table(family: FamilySummary) -> Table:
    metric = family.objective.metric
    rows = []
    for mission in family.missions:
        cells = list(map(measure, mission.inputs, (each.unit for each in family.inputs)))
        cells.append(figure(metric, mission.value))
        if mission.alone:
            share = mission.surplus
            cells.append(figure(metric, mission.alone.value))
            cells.append("missed its limits" if share is None else f"{100 * share:+.1f} %")
        rows.append([*cells, "met" if mission.feasible else "NOT met"])
    first = family.missions[0]
    compared = ["tuned alone", "difference"] if first.alone else []
    header = [*map(input_label, family.inputs), label(metric), *compared, "limits"]
    title = f"On missions that training never saw, with {first.runs:,} draws each"
    return Table(title, header, rows)


def family_verdict(family: FamilySummary) -> str:
    count = len(family.missions)
    missed = [mission for mission in family.missions if not mission.feasible]
    verdict = verdict_sentence((missed or family.missions)[0].checks, if_missed="")
    if missed:
        return f"{len(missed)} of {count} missions fail validation. In the first: {verdict}"
    return f"On each of {count} missions: {verdict[0].lower()}{verdict[1:]}"


def family_sentences(family: FamilySummary) -> list[str]:
    """What the network is, and how it compares with tuning each mission."""
    gains = ", ".join(family.missions[0].gains)
    sentences = [f"The network sets {gains} from {', '.join(map(_span, family.inputs))}."]
    if shares := [100 * x.surplus for x in family.missions if x.surplus is not None]:
        sentences.append(
            f"Against tuning each mission alone, its {label(family.objective.metric)} differs by "
            f"{np.mean(shares):+.1f} % on average, and by {max(shares):+.1f} % at worst."
        )
    if family.feasible:
        share = percent(unseen_share_bound(len(family.missions), _RISK))
        sentences.append(
            f"So few missions cannot rule out that up to {share} of the family miss a limit; "
            "evaluate a mission before you rely on its gains."
        )
    return sentences


def _span(each: FamilyInput) -> str:
    low, high = (measure(each.values[end], each.unit) for end in (0, -1))
    return f"{input_label(each)} ({low} to {high})"
