"""The settings of a tune and of a training."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from jaxsk.control.monitor import SIGNALS
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import FRACTION, POSITIVE, Part, converted, option, quantity
from jaxsk.core.physical import has_units
from jaxsk.models.orbits.fourier import HIGHEST_ORDER
from jaxsk.simulation.scenario import Scenario, scales_of

#: Catches a slipped digit.
_MOST_DRAWS = 1_000_000


def _number(
    default: object, bounds: tuple[float, float], unit: str = "", size: int | None = None
) -> Any:
    return quantity(unit, default, bounds=bounds, size=size, static=True)


class TuneSettings(Part):
    """Keys of `[tune]`, and keyword arguments of `tune`. Its docstring explains each."""

    free: Sequence[str] | None = option(str, None, many=True)
    bounds: Mapping[str, Sequence[float]] = eqx.field(static=True, default_factory=dict)
    share_axes: bool | None = option(bool, None)
    search: str = option(("global", "local"), "global")
    optimizer: str = option(("sqp", "lbfgs", "adam"), "sqp")
    mode: str = option(("auto", "differences", "forward", "reverse"), "auto")
    iterations: int = option(int, 25, bounds=(1, 100_000))
    starts: int = option(int, 1, bounds=(1, 1000))
    draws: int = option(int, 64, bounds=(1, _MOST_DRAWS))
    validation_draws: int = option(int, 256, bounds=(2, _MOST_DRAWS))
    validation_horizon: float = _number(2.0, (1.0, 100.0))
    smoothing: float = _number(0.05, (1e-6, FRACTION[1]))
    reference_within: float | None = _number(None, POSITIVE, "m")
    reference_order: int = option(int, 12, bounds=(1, HIGHEST_ORDER))
    history: bool = option(bool, False)
    confidence: float = _number(0.95, (0.5, 0.9999))
    validation_budget: int = option(int, 100_000, bounds=(2, 10 * _MOST_DRAWS))


class LearnSettings(Part):
    """Keys of `[learn]`, and keyword arguments of `learn`."""

    gains: Sequence[str] | None = option(str, None, many=True)
    inputs: Sequence[str] | None = option(tuple(SIGNALS), None, many=True)
    factor_range: tuple[float, float] = _number((0.05, 20.0), POSITIVE, size=2)
    steps: int = option(int, 200, bounds=(1, 1_000_000))
    learning_rate: float = _number(0.04, POSITIVE)
    gradient_clip: float = _number(1.0, POSITIVE)
    truncate: float | None = _number(None, POSITIVE, "s")
    validate_every: int = option(int, 10, bounds=(1, 1_000_000))
    patience: int = option(int, 10, bounds=(1, 1_000_000))
    test_draws: int = option(int, 1000, bounds=(2, _MOST_DRAWS))
    compare: bool = option(bool, True)
    per_axis: Sequence[str] | None = option(str, None, many=True)
    residual: float | None = _number(None, POSITIVE)
    stable: bool = option(bool, False)
    margins_over: str = option(("visited", "range"), "visited")
    guard: bool = option(bool, False)


class FamilySettings(Part):
    """Keys of `[family]`, and keyword arguments of `learn_family`."""

    parameters: Sequence[str] | None = option(str, None, many=True)
    steps: int = option(int, 300, bounds=(1, 1_000_000))
    learning_rate: float = _number(0.03, POSITIVE)
    test_missions: int = option(int, 20, bounds=(1, 10_000))
    test_draws: int = option(int, 1000, bounds=(2, _MOST_DRAWS))
    compare: bool = option(bool, True)


Settings = TypeVar("Settings", bound=Part)


def settings_among(arguments: Mapping[str, Any], *classes: type[Part]) -> dict[str, Any]:
    """Those of a function's arguments that are keys of these classes."""
    names = {field.name for cls in classes for field in dataclasses.fields(cls)}
    return {name: value for name, value in arguments.items() if name in names}


def read_settings(cls: type[Settings], given: Mapping[str, Any], scenario: Scenario) -> Settings:
    """In the scenario's model units."""
    own = settings_among(given, cls)
    if "bounds" in own:
        with located("bounds"):
            own["bounds"] = _converted_bounds(own["bounds"] or {}, scenario)
    return converted(cls(**own), lambda: scales_of(scenario))


def _converted_bounds(bounds: Mapping[str, Any], scenario: Scenario) -> dict[str, Any]:
    found = dict(bounds)
    gains = scenario.gains
    for name in bounds.keys() & gains.keys():
        if has_units(bounds[name]):
            with located(name):
                found[name] = gains[name].declared.read(bounds[name], scales_of(scenario))
    return found


def derived_seeds(seed: int, *purposes: str) -> dict[str, int]:
    """A seed for each purpose, so that no draw serves two."""
    if seed < 0:
        raise InputError("must be zero or more", "seed")
    states = (
        np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1)[0]
        for purpose in purposes
    )
    return {purpose: int(state) for purpose, state in zip(purposes, states, strict=True)}
