"""The tables and sentences of a tune."""

import numpy as np

from jaxsk.analysis.floor import FloorGap
from jaxsk.core.text import Table, number
from jaxsk.core.words import figure, label, measure, statistic
from jaxsk.optimize.result import SearchSummary
from jaxsk.optimize.sensitivity import Sensitivities
from jaxsk.report.summaries import BatchSummary, GainChange, TuningSummary
from jaxsk.report.text.checks import checks_table, failure_sentence
from jaxsk.report.text.runs import failure_note

#: What a gain means, where its name does not say.
_MEANINGS = {
    "q": "weights on the position and velocity errors, in model units",
    "r": "weights on the thrust, in model units",
    "k": "weights on the errors in the six mean elements",
    "position_scale": "factor on the position feedback",
    "velocity_scale": "factor on the velocity feedback",
    "burn_scale": "factor on each burn",
    "threshold": "smaller burns are skipped",
    "time_weight": "share of the error in the crossing's time that a burn removes",
    "tolerance": "no burn while the crossing's x velocity would miss by less",
    "kp": "proportional gain",
    "ki": "integral gain",
    "kd": "derivative gain",
    "rejection": "share of the estimated disturbance that is cancelled",
    "bias": "steady push away from the Sun that the reference orbit needs",
    "position_noise": "error of a fix, as the filter assumes it",
    "velocity_noise": "error of a velocity fix, as the filter assumes it",
    "acceleration_noise": "random acceleration that the filter assumes",
    "disturbance_drift": "change of the disturbance between fixes that the filter assumes",
    "initial_error": "the filter's uncertainty at the start",
    "initial_velocity": "the filter's uncertainty at the start",
    "initial_disturbance": "the filter's uncertainty at the start",
}


def tuning_tables(tuning: TuningSummary) -> list[Table]:
    """All that a tune and a learned law have in common, up to the verdict."""
    tables = [Table(objective_sentence(tuning))]
    tables.append(_before_and_after("On fresh draws", tuning.before, tuning.after))
    for case, pair in enumerate(tuning.other_scenarios, 2):
        tables.append(_before_and_after(f"Scenario {case}", pair.before, pair.after))
    tables.append(changed_gains_table(tuning.gains))
    if tuning.search.basins:
        tables.append(_search_table(tuning.search, tuning.objective.metric))
    checks = checks_table(tuning.checks)
    if checks.rows:
        tables.append(checks)
    if failures := failure_sentence(tuning.checks):
        tables.append(Table(failures))
    tables += _sensitivity_tables(tuning.sensitivity)
    return tables + [Table(note) for note in tuning.notes]


def objective_sentence(tuning: TuningSummary) -> str:
    goal = tuning.objective
    text = f"Minimised {label(goal.metric)}"
    if tuning.after.runs > 1:
        text += f", as the {statistic(goal.over)}"
    text += f": {figure(goal.metric, goal.value)}"
    if goal.ci95 and goal.over != "worst":
        text += f" (95 % interval {figure(goal.metric, goal.ci95, '?', ' to ')})"
    if goal.before is not None:
        text += f", from {figure(goal.metric, goal.before)}"
    return f"{text}."


def _before_and_after(title: str, before: BatchSummary, after: BatchSummary) -> Table:
    columns = {"mean": "mean ", "p95": "95th percentile "} if after.runs > 1 else {"mean": ""}

    def cell(metric: str, batch: BatchSummary, column: str) -> str:
        statistics = batch.metrics[metric]
        return figure(metric, getattr(statistics, column), "never" if statistics.never else "none")

    sources = [(batch, column) for column in columns for batch in (before, after)]
    rows = [[label(name), *(cell(name, *source) for source in sources)] for name in after.metrics]
    header = [heading + side for heading in columns.values() for side in ("before", "after")]
    notes = dict.fromkeys([failure_note(before), failure_note(after)])
    return Table(f"{title} ({'; after: '.join(notes)})", ["", *header], rows)


def _gain_row(name: str, gain: GainChange) -> list[str]:
    values = gain.before, gain.after
    if gain.unit is None:
        return [name, *(f"{number(value)} in model units" for value in values)]
    return [name, *(measure(np.array(x, float) * gain.model_unit, gain.unit) for x in values)]


def changed_gains_table(gains: dict[str, GainChange]) -> Table:
    rows = [
        _gain_row(name, gain)
        for name, gain in gains.items()
        if not np.allclose(np.array(gain.before), np.array(gain.after), rtol=1e-9, atol=0)
    ]
    title = "Gains that changed" if rows else "No gain changed."
    return Table(title, ["gain", "before", "after"], rows)


def all_gains_table(gains: dict[str, GainChange]) -> Table:
    meanings = {name: _MEANINGS.get(name.split(".")[-1], "") for name in gains}
    rows = [[*_gain_row(name, gain), meanings[name]] for name, gain in gains.items()]
    return Table("", ["gain", "before", "after", "meaning"], rows)


def _search_table(search: SearchSummary, objective: str) -> Table:
    title = f"The search screened {search.screened:,} sets of gains"
    title += f" and descended from {search.descents}"
    if len(search.basins) == 1:
        return Table(f"{title}; it found 1 basin.")
    rows = []
    for place, basin in enumerate(search.basins, 1):
        outside = "" if basin.within_limits else " (outside a limit)"
        gain = f"{basin.gain}, by a factor of {basin.factor:.3g}" if basin.gain else ""
        value = figure(objective, basin.objective)
        rows.append([str(place), value + outside, str(basin.descents), gain])
    draws = f" on {search.draws} draws" if search.draws > 1 else ""
    header = ["basin", label(objective) + draws, "descents", "differs most from 1 in"]
    return Table(f"{title}; it found {len(rows)} basins", header, rows)


def _sensitivity_tables(sensitivities: Sensitivities) -> list[Table]:
    spreads = {f"spread of {path}": row for path, row in sensitivities.uncertainties.items()}
    rows = sensitivities.gains | spreads
    metrics = [name for name in next(iter(rows.values()), ()) if name not in sensitivities.withheld]
    tables = []
    if metrics:
        cells = [
            [cause, *("none" if row[name] is None else f"{row[name]:+.3f}" for name in metrics)]
            for cause, row in sorted(rows.items(), key=lambda item: -abs(item[1][metrics[0]] or 0))
        ]
        header = ["of", *map(label, metrics)]
        tables.append(Table("Sensitivity: % change per 1 % change", header, cells))
    if sensitivities.withheld:
        names = ", ".join(map(label, sensitivities.withheld))
        reason = "the gradient is zero there, or does not predict what a change of 1 % does"
        tables.append(Table(f"No sensitivity is given for {names}: {reason}."))
    return tables


def floor_sentence(gap: FloorGap) -> str:
    start = f"On the first {gap.runs} validation draws the" if gap.runs > 1 else "The"
    ratio = f"{gap.ratio:.3g} times" if gap.ratio else "against"
    text = (
        f"{start} law spends {measure(gap.tuned_m_s, 'm/s')}, {ratio} the "
        f"{measure(gap.floor_m_s, 'm/s')} that perfect foreknowledge would need."
    )
    if gap.is_bound:
        return f"{text} On this reference and the linearised motion, no controller can spend less."
    reason = f": {gap.doubt}" if gap.doubt else ""
    return f"{text} That is an estimate, not a bound{reason}."
