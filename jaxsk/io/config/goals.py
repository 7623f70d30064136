"""The `[tune]`, `[learn]` and `[family]` tables, as the keyword arguments of their functions."""

from typing import Any

from jaxsk.analysis.goals import Goal, full_name, limit_value, usual_limits
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import declarations
from jaxsk.core.quantities import Scales
from jaxsk.io.config.documents import TomlTable
from jaxsk.io.config.limits import read_limits
from jaxsk.io.config.parts import as_table, build, check_keys
from jaxsk.io.config.proofreading import LEARN_KEYS, TUNE_KEYS
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.io.formats.keys import spelled
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.settings import FamilySettings, LearnSettings, TuneSettings


def other_scenarios(file: ScenarioFile) -> list[ScenarioFile]:
    """Those that `[tune]` gives the same gains. Settings of the plant apply to them too."""
    own = ("tune", "learn", "family", "controllers")
    settings = {key: value for key, value in file.settings.items() if not key.startswith(own)}
    with file.document.blamed(), located("tune"):
        names = file.section("tune").get("scenarios", [])
        with located("scenarios"):
            if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
                raise InputError("give a list of scenario names or paths")
            return [ScenarioFile.open(name, settings=settings) for name in names]


def tune_arguments(file: ScenarioFile) -> dict[str, Any]:
    """Including `scenario`, which is a list if the section names others to simulate too."""
    scenario = file.scenario
    scales = file.plant.scales
    with file.document.blamed(), located("tune"):
        table = file.section("tune")
        check_keys(table, [*TUNE_KEYS, *declarations(TuneSettings)])
        with located("minimize"):
            metric = full_name(spelled(str(table.pop("minimize", "delta_v"))))
        goal = Goal(metric, table.pop("over", "mean"))
        limits = read_limits(table.pop("limits", {}), scales)
        with located("bounds"):
            bounds = {
                name: _bounds(name, value, scenario, scales)
                for name, value in _dotted(as_table(table.pop("bounds", {}))).items()
            }
        table.pop("scenarios", None)
        settings = build(TuneSettings, table, scales)
        with located("free"):
            for name in set(settings.free or ()) - scenario.gains.keys():
                raise unknown("gain", name, scenario.gains)
    others = [other.scenario for other in other_scenarios(file)]
    own = {name: getattr(settings, name) for name in table}
    return {
        "scenario": [scenario, *others],
        "minimize": goal.metric,
        "over": goal.over,
        "limits": usual_limits(metric, limits or None),
        "bounds": bounds,
    } | own


def learn_arguments(file: ScenarioFile) -> dict[str, Any]:
    """Those of `tune`, and the section's own. Baselines are other controllers of the file."""
    arguments = tune_arguments(file)
    with file.document.blamed(), located("learn"):
        table = file.section("learn")
        controllers = file.document.tables["controllers"]
        check_keys(table, [*LEARN_KEYS, *declarations(LearnSettings)])
        arguments["schedule"] = str(table.pop("schedule", "mlp"))
        lqg = [
            name
            for name, law in controllers.items()
            if law.get("kind") == "lqg" and name != file.controller
        ]
        names = table.pop("baselines", lqg[:1] or None)
        if names is not None:
            if not isinstance(names, list):
                raise InputError("give a list of this file's controllers", "baselines")
            for name in (name for name in names if str(name) not in controllers):
                raise unknown("controller", name, controllers, "baselines")
            arguments["baselines"] = {name: file.law(name) for name in names}
        settings = build(LearnSettings, table, file.plant.scales)
    return arguments | {name: getattr(settings, name) for name in table}


def family_arguments(file: ScenarioFile) -> dict[str, Any]:
    """Those of `tune`, and the section's own."""
    arguments = tune_arguments(file)
    scales = file.plant.scales
    ranges = {}
    with file.document.blamed(), located("family"):
        table = file.section("family")
        with located("limits"):
            for name, ends in as_table(table.pop("limits", {})).items():
                with located(name):
                    metric = str(full_name(name))
                    ends = ends if isinstance(ends, list) else []
                    ranges[name] = [limit_value(metric, end, scales) for end in ends]
        settings = build(FamilySettings, table, scales)
    first, *others = arguments["scenario"]
    arguments |= {"limit_ranges": ranges} | ({} if others else {"scenario": first})
    return arguments | {name: getattr(settings, name) for name in table}


def _dotted(table: TomlTable) -> TomlTable:
    """TOML makes a table of a key such as `reference.bias`."""
    nested = {
        f"{a}.{b}": v
        for a, inner in table.items()
        if isinstance(inner, dict)
        for b, v in inner.items()
    }
    return {key: value for key, value in table.items() if not isinstance(value, dict)} | nested


def _bounds(name: str, value: object, scenario: Scenario, scales: Scales) -> Any:
    gains = scenario.gains
    if name not in gains:
        raise unknown("gain", name, gains)
    with located(name):
        return gains[name].declared.read(value, scales)
