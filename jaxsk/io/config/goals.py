"""The `[tune]`, `[learn]` and `[family]` tables, as the keyword arguments of their functions."""

from typing import Any

from jaxsk.analysis.goals import full_name, limit_value, limits_or_default
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.io.config.documents import TomlTable
from jaxsk.io.config.laws import kind_of_law
from jaxsk.io.config.parts import as_table
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.io.config.sections import read_tuning_table
from jaxsk.optimize.parameters.gains import setting_names


def other_scenarios(file: ScenarioFile) -> list[ScenarioFile]:
    """The scenarios that `[tune]` gives the same gains. `--set` changes their plants too."""
    unshared = ("tune", "learn", "family", "controllers")
    settings = {key: value for key, value in file.settings.items() if not key.startswith(unshared)}
    with file.document.locating_errors(), located("tune"):
        names = file.section("tune").get("scenarios", [])
        with located("scenarios"):
            if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
                raise InputError("give a list of scenario names or paths")
            return [ScenarioFile.open(name, settings=settings) for name in names]


def tune_arguments(file: ScenarioFile) -> dict[str, Any]:
    """The arguments of `tune`. `scenario` lists the file's own and any others that it names."""
    gains = file.scenario.gains
    bounds = {}
    with file.document.locating_errors(), located("tune"):
        table = file.section("tune")
        arguments = read_tuning_table("tune", table, file.plant.scales)
        with located("bounds"):
            for name, ends in _with_dotted_keys(as_table(table.get("bounds", {}))).items():
                if name not in gains:
                    raise unknown("gain", name, gains)
                with located(name):
                    bounds[name] = gains[name].declared.read(ends, file.plant.scales)
        for name in arguments.get("free") or ():
            if name not in (known := [*gains, *setting_names(file.scenario)]):
                raise unknown("gain", name, known, "free")
    arguments["limits"] = limits_or_default(arguments["minimize"], arguments["limits"] or None)
    others = [other.scenario for other in other_scenarios(file)]
    return {"scenario": [file.scenario, *others], "bounds": bounds} | arguments


def learn_arguments(file: ScenarioFile) -> dict[str, Any]:
    """The arguments of `tune` with those of `[learn]`. Baselines are the file's controllers."""
    arguments = tune_arguments(file)
    with file.document.locating_errors(), located("learn"):
        table = file.section("learn")
        arguments |= read_tuning_table("learn", table, file.plant.scales)
        arguments["schedule"] = str(table.get("schedule", "mlp"))
        controllers = file.sections["controllers"]
        others = [name for name in controllers if name != file.controller]
        lqg = [name for name in others if kind_of_law(controllers[name]) == "lqg"]
        names = table.get("baselines", lqg[:1] or None)
        if names is not None:
            if not isinstance(names, list):
                raise InputError("give a list of this file's controllers", "baselines")
            for name in names:
                if str(name) not in controllers:
                    raise unknown("controller", name, controllers, "baselines")
            arguments["baselines"] = {name: file.law(name) for name in names}
    return arguments


def family_arguments(file: ScenarioFile) -> dict[str, Any]:
    """The arguments of `tune` with those of `[family]`."""
    arguments = tune_arguments(file)
    scales = file.plant.scales
    ranges = {}
    with file.document.locating_errors(), located("family"):
        table = file.section("family")
        arguments |= read_tuning_table("family", table, scales)
        with located("limits"):
            for name, ends in as_table(table.get("limits", {})).items():
                with located(name):
                    metric = str(full_name(name))
                    ends = ends if isinstance(ends, list) else []
                    ranges[name] = [limit_value(metric, end, scales) for end in ends]
    if len(arguments["scenario"]) == 1:
        arguments["scenario"] = file.scenario
    return arguments | {"limit_ranges": ranges}


def _with_dotted_keys(table: TomlTable) -> TomlTable:
    """Undo the nesting that TOML makes of a key such as `reference.bias`."""
    flat = {key: value for key, value in table.items() if not isinstance(value, dict)}
    for outer, inner in table.items():
        if isinstance(inner, dict):
            flat |= {f"{outer}.{key}": value for key, value in inner.items()}
    return flat
