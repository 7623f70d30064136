"""A user's table of cases, and the table of per-run results, which reads back as one."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsk.analysis.cases import COMPONENTS, locate
from jaxsk.analysis.evaluate import Evaluation
from jaxsk.core import paths
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import Quantity
from jaxsk.dynamics.earth_orbit import EarthOrbit
from jaxsk.formats.quantities import Scales, factor, model_unit, split_quantity, to_model
from jaxsk.formats.tables import Sheet, read_sheet, split_heading, to_csv
from jaxsk.formats.text import MEGABYTE, read_text
from jaxsk.simulation.result import in_order
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.tally import METRICS, Status

_LABELS = ("name", "case", "label", "id", "comment", "comments", "note", "notes", "remarks")
_RESULTS = ("row", "draw", "status", "end_time_s", *METRICS)
_MOST_BYTES = 200 * MEGABYTE


def scales_of(scenario: Scenario) -> Scales:
    system, period = scenario.system, scenario.model.reference.period
    period = system.leader.period if isinstance(system, EarthOrbit) else period
    return Scales(scenario.units, None if period is None else float(period))


class CaseTable(NamedTuple):
    """Columns in model units. `draws` are a results table's own, or else the row numbers."""

    columns: dict[str, np.ndarray]
    names: list[str] | None
    draws: list[int]


def read_cases(path: str | Path, scenario: Scenario) -> CaseTable:
    text, declared = read_text(path, _MOST_BYTES), paths.quantities(scenario)

    words = {word for path in declared for word in path.split(".") if not word.isdecimal()}
    words |= {*_LABELS, *_RESULTS}

    def score(names: list[str]) -> int:
        return sum(name.split(".")[0] in words for name in names if re.fullmatch(r"[\w.]+", name))

    columns, labels = {}, None
    with located(file=str(path)):
        sheet = read_sheet(text, score, "names such as 'injection.position.x [km]'")
        draws = list(range(len(sheet.rows)))
        for index, heading in enumerate(sheet.headings):
            name, unit = split_heading(heading)
            if name in _LABELS:
                labels = labels or [cells[index] for _, cells in sheet.rows]
            elif name == "draw":
                draws = [
                    int(sheet.number(line, heading, cells[index])) for line, cells in sheet.rows
                ]
            elif name.split(".")[0] not in _RESULTS:
                if name in columns:
                    raise InputError("appears twice; remove one", f"column '{heading}'")
                columns[name] = _column(
                    sheet, index, unit, declared[locate(scenario, name)[0]], scenario
                )
        for (line, _), label in zip(sheet.rows, labels or (), strict=False):
            if label.lower().rstrip(":") in ("total", "totals", "sum"):
                raise InputError(
                    "is a row of totals; remove it, or rename the case", f"line {line}"
                )
        if not columns:
            raise InputError("has no column of values; add one, such as 'spacecraft.mass [kg]'")
    return CaseTable(columns, labels, draws)


def _column(
    sheet: Sheet, index: int, unit: str, declared: Quantity, scenario: Scenario
) -> np.ndarray:
    heading, scales, values = sheet.headings[index], scales_of(scenario), []
    for line, cells in sheet.rows:
        with located(f"line {line}, column '{heading}'"):
            number, own = split_quantity(cells[index]) if cells[index] else ("", "")
        value = sheet.number(line, heading, number)
        with located(f"line {line}, column '{heading}'"):
            if not (own or unit or declared.bare):
                raise InputError(
                    f"has no unit; add one to the heading, as '{heading} [{declared.unit}]'"
                )
            values.append(
                value * factor(own or unit, declared.unit, scales) if own or unit else value
            )
            declared.check_range(values[-1])
    return np.array(values)


def parse_grid(assignments: Sequence[str], scenario: Scenario) -> dict[str, np.ndarray]:
    """`NAME=LOW:HIGH:COUNT`, spaced as the gain's own scale is, or `NAME=A,B,C`."""
    axes, scales = {}, scales_of(scenario)
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        with located(name, "--grid"):
            declared = paths.quantities(scenario)[locate(scenario, name)[0]]
            *ends, count = text.split(":")
            if ends and not (
                len(ends) == 2 and count.strip().isdecimal() and 1 < int(count) <= 1000
            ):
                raise InputError("give LOW:HIGH:COUNT with a count from 2 to 1000, or A,B,C")
            values = [
                to_model(v, declared.unit, scales, bare=declared.bare)
                for v in ends or text.split(",")
            ]
            declared.check_range(values)
            spaced: Any = (
                np.geomspace if declared.scale == "log" and min(values) > 0 else np.linspace
            )
            axes[name] = spaced(*values, int(count)) if ends else np.array(values)
    return axes


def run_columns(evaluation: Evaluation, names: list[str] | None = None) -> dict[str, np.ndarray]:
    """Status, metrics and drawn values, one row per run. Drawn values are in SI."""
    results, scenario = evaluation.results, evaluation.scenario
    columns: dict[str, Any] = {
        "row": np.arange(evaluation.runs),
        "draw": evaluation.indices,
        "status": np.array([str(status) for status in Status])[results.status],
        "end_time_s": results.end_time_s,
    }
    if names:
        columns = {"name": np.repeat(names, evaluation.runs // len(names))} | columns
    declared = paths.quantities(scenario)
    named = [(name, "", values) for name, values in in_order(results.metrics).items()]
    for path, values in sorted(results.drawn.items()):
        unit = declared[path].unit if path in declared else ""
        named.append((path, f" [{unit}]" * bool(unit), values * model_unit(unit, scenario.units)))
    for name, unit, values in named:
        if values.ndim == 1:
            columns[name + unit] = values
        else:
            parts = zip(COMPONENTS, values.reshape(len(values), -1).T, strict=False)
            columns |= {f"{name}.{axis}{unit}": part for axis, part in parts}
    return columns


def runs_csv(columns: dict[str, np.ndarray]) -> str:
    """A figure that does not exist is left empty."""

    def cells(column: np.ndarray) -> list[Any]:
        if column.dtype.kind == "f":
            return [value if math.isfinite(value) else None for value in column.tolist()]
        return column.tolist()

    starts = range(0, len(columns["row"]), 10_000)  # in slices, since Python floats are bulky
    rows = (
        row
        for start in starts
        for row in zip(*(cells(c[start : start + 10_000]) for c in columns.values()), strict=True)
    )
    return to_csv(list(columns), rows)
