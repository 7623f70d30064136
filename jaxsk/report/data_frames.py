"""The main table of each of the optimiser's results, for pandas."""

from typing import Any

from jaxsk.core.pandas_tables import DataFrame, data_frame
from jaxsk.core.text import to_plain
from jaxsk.optimize.result import Front, Learning, Ranking, Tuning
from jaxsk.report.summarize import summarize


def as_data_frame(result: object) -> DataFrame:
    rows: list[dict[str, Any]] = []
    if isinstance(result, Tuning):
        return data_frame([vars(check) | {"status": check.status} for check in result.checks])
    if isinstance(result, Ranking):
        return data_frame(to_plain(summarize(result).laws), "controller")
    if isinstance(result, Front):
        for name, points in summarize(result).fronts.items():
            rows += [{"controller": name} | to_plain(point) for point in points]
        return data_frame(rows, "controller", "limit")
    if isinstance(result, Learning):
        for condition, laws in result.by_condition.items():
            for name, law in laws.items():
                row = {"condition": condition, "law": name, "runs": law.runs, "failed": law.failed}
                rows.append(row | {f"{x.metric} {x.over}": x.value for x in law.statistics})
        return data_frame(rows, "condition", "law")
    family = summarize(result)
    names = [f"{each.name} [{each.unit}]" if each.unit else each.name for each in family.inputs]
    for mission in family.missions:
        row = dict(zip(names, mission.inputs, strict=True))
        row |= {"feasible": mission.feasible, "objective": mission.value}
        rows.append(row | {"objective_tuned_alone": mission.alone.value if mission.alone else None})
    return data_frame(rows)
