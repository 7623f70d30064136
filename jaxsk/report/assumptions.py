"""A result's scenario as a table of what was assumed."""

import tomllib
from collections.abc import Mapping

from jaxsk.core.text import Table

_PARTS = {
    "system": "Dynamics",
    "reference": "Reference orbit",
    "spacecraft": "Spacecraft",
    "injection": "Error at the start",
    "disturbances": "Disturbance",
    "faults": "Fault",
    "sensor": "Sensor",
    "navigation": "Navigation filter",
    "run": "Run",
}
#: What is assumed of a part that the scenario leaves out.
_ABSENT = {
    "spacecraft": "ideal, with no limit on thrust",
    "injection": "none",
    "disturbances": "none",
    "faults": "none",
    "sensor": "exact position and velocity",
}
_KINDS = {
    "cr3bp": "circular restricted three-body problem",
    "er3bp": "elliptic restricted three-body problem",
    "hill": "Hill's relative motion about a circular Earth orbit",
    "earth-orbit": "nonlinear motion in Earth orbit",
    "geostationary": "a geostationary slot",
    "repeat-track": "a frozen orbit whose ground track repeats",
    "mean-elements": "feedback on mean orbital elements",
    "relative": "relative motion in the three-body problem",
    "kalman": "Kalman filter",
    "impulsive": "impulsive burns",
    "x-crossing": "control of the x velocity at a later crossing",
    "unstable-mode": "cancellation of the unstable mode",
    "lqr": "linear-quadratic regulator",
    "lqg": "linear-quadratic regulator on a Kalman filter",
    "sdre": "state-dependent Riccati equation",
    "linear-adrc": "linear active disturbance rejection",
    "nonlinear-adrc": "nonlinear active disturbance rejection",
    "solar-pressure": "solar radiation pressure",
}
_KEYS = {
    "min_thrust": "least thrust",
    "max_thrust": "greatest thrust",
    "min_on_time": "shortest pulse",
    "limit_on": "thrust limits apply to the",
    "windows": "may thrust:",
    "solar_flux": "NRLMSISE-00 with a solar flux F10.7 of",
    "gravity": "EGM2008 to",
    "keep_out": "no thrust in the cone",
    "amplitude_z": "amplitude out of the plane",
    "solar_pressure": "designed for a solar pressure of",
    "bias": "plus a bias, before tuning, of",
    "interval": "time between fixes",
    "sample_time": "time between commands",
    "settle_within": "counts as settled within",
    "diverge_at": "counts as failed beyond",
    "score_from": "errors count from",
}
#: A list as long as a state is written out. A longer one would swamp its row, so it is counted.
_MOST_LISTED = 6


def assumptions(scenario_toml: str, controllers: list[str]) -> Table:
    tables = tomllib.loads(scenario_toml)
    rows = []
    for section, title in _PARTS.items():
        parts = tables.get(section) or []
        if not parts and section in _ABSENT:
            rows.append([title, _ABSENT[section]])
        for part in parts if isinstance(parts, list) else [parts]:
            rows.append([title, _in_words(part)])
    laws = tables["controllers"]
    for name in controllers:
        if name in laws:
            rows.append(["Control law", f"'{name}': {_entry('kind', laws[name]['kind'])}"])
    return Table("", ["part", "as assumed"], rows)


def _in_words(value: object) -> str:
    if isinstance(value, list):
        if len(value) > _MOST_LISTED:
            return f"{len(value)} values"
        return f"[{', '.join(map(_in_words, value))}]"
    if not isinstance(value, Mapping):
        return str(value).replace("^2", "²").replace("^3", "³")
    if "sigma" in value:
        mean = f"{_in_words(value['mean'])} " if "mean" in value else ""
        return f"{mean}± {_in_words(value['sigma'])} (one sigma)"
    for kind in ("uniform", "log_uniform"):
        if kind in value:
            return f"from {' to '.join(map(_in_words, value[kind]))} ({kind.replace('_', '-')})"
    if "choice" in value:
        return f"one of {_in_words(value['choice'])}"
    return "; ".join(_entry(key, item) for key, item in value.items())


def _entry(key: str, value: object) -> str:
    words = _in_words(value)
    if key in ("kind", "model", "name"):
        return _KINDS.get(words, words)
    return f"{_KEYS.get(key, key.replace('_', ' '))} {words.replace('; ', ', ')}"
