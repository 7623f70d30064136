"""The optimiser's settings. Each is a key in a scenario file, and a keyword argument in Python."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx

from jaxsk.compiler.placement import takes_device
from jaxsk.control.monitor import SIGNALS
from jaxsk.core.errors import located, suggests_keywords
from jaxsk.core.fields import POSITIVE, Part, option, quantity, to_model_units
from jaxsk.core.physical import has_units
from jaxsk.models.orbits.fourier import HIGHEST_ORDER
from jaxsk.simulation.scenario import Scenario, scales_of

Settings = TypeVar("Settings", bound=Part)
Function = TypeVar("Function", bound=Callable[..., Any])
#: A larger count is a slipped digit.
_MOST = 1_000_000


class TuneSettings(Part):
    """The keys of `[tune]`, which every command that optimises takes.

    Args:
        free: the names of the gains to vary; by default those that the law and navigator mark.
        bounds: `[low, high]` by gain, with units or in model units.
        share_axes: True for one value on all axes, False for one each; by default as each is given.
        search: `global`, or `local` to descend from the given gains alone.
        search_settings: whether the global search also varies a law's whole-number settings.
        optimizer: `sqp`, `lbfgs` or `adam`, for the final descent. `learn` also takes any optax
            optimiser, which then trains in place of Adam.
        mode: gradients by `differences`, or by `forward` or `reverse` differentiation. `auto` takes
            differences for up to 24 parameters.
        iterations: of the optimiser, in each of up to eight stages.
        starts: the fewest local searches in each round of the global stage.
        draws: Monte Carlo runs for each gradient. A GPU takes more, if they cost it nothing.
        validation_draws: the fewest runs for each check.
        validation_horizon: the length of the longer check, as a multiple of the run's. `learn`
            takes 5 by default.
        smoothing: the first relative width over which limits and switches are rounded.
        reference_within: a length. If given, the reference is tuned with the fixed gains, within
            this distance.
        reference_order: the number of harmonics of a tuned reference.
        history: whether a metric function of your own gets the trajectory.
        confidence: with which each limit must be shown to hold, from 0.5 to 0.9999.
        validation_budget: the most runs that a check may take.
    """

    free: Sequence[str] | None = option(str, None, many=True)
    bounds: Mapping[str, Sequence[float]] = eqx.field(default_factory=dict)
    share_axes: bool | None = option(bool, None)
    search: str = option(("global", "local"), "global")
    search_settings: bool = option(bool, True)
    optimizer: str = option(("sqp", "lbfgs", "adam"), "sqp")
    mode: str = option(("auto", "differences", "forward", "reverse"), "auto")
    iterations: int = option(int, 25, bounds=(1, 100_000))
    starts: int = option(int, 1, bounds=(1, 1000))
    draws: int = option(int, 64, bounds=(1, _MOST))
    validation_draws: int = option(int, 256, bounds=(2, _MOST))
    validation_horizon: float = quantity("", 2.0, bounds=(1.0, 100.0), static=True)
    smoothing: float = quantity("", 0.05, bounds=(1e-6, 1.0), static=True)
    reference_within: float | None = quantity("m", None, bounds=POSITIVE, static=True)
    reference_order: int = option(int, 12, bounds=(1, HIGHEST_ORDER))
    history: bool = option(bool, False)
    confidence: float = quantity("", 0.95, bounds=(0.5, 0.9999), static=True)
    validation_budget: int = option(int, 100_000, bounds=(2, 10 * _MOST))


class TrainingSettings(Part):
    """The keys that `[learn]` and `[family]` share.

    Args:
        steps: of the optimiser.
        learning_rate: Adam's highest, which then decays along a cosine.
        gradient_clip: the largest norm of a gradient.
        validate_every: steps between reviews of progress, each of which saves a checkpoint.
        patience: reviews without progress before training stops.
        test_draws: unseen runs for the verdict and the comparison.
        compare: whether to compare the result with tuned fixed gains.
    """

    steps: int = option(int, 200, bounds=(1, _MOST))
    learning_rate: float = quantity("", 0.04, bounds=POSITIVE, static=True)
    gradient_clip: float = quantity("", 1.0, bounds=POSITIVE, static=True)
    validate_every: int = option(int, 10, bounds=(1, _MOST))
    patience: int = option(int, 10, bounds=(1, _MOST))
    test_draws: int = option(int, 1000, bounds=(2, _MOST))
    compare: bool = option(bool, True)


class LearnSettings(TrainingSettings):
    """The keys of `[learn]`.

    Args:
        gains: which to scale, of the law or as `navigation.NAME`; by default the tuned ones that
            need no redesign.
        inputs: the signals that the network reads, such as `innovation` and `time`; by default all
            that vary.
        factor_range: the least and the greatest factor on a gain.
        truncate: a time, after which gradients through the state are cut; by default never.
        per_axis: the gains that get a factor for each axis.
        residual: the bound on a learned addition to the command, as a multiple of the base law's
            mean command; by default there is none.
        stable: whether the frozen loops must be stable even if `[tune]` lifts that.
        margins_over: where margins must hold: at the `visited` gains, or over the whole `range`.
        guard: whether to fall back to the fixed gains when an input leaves its range in training.
        same_peak: whether to cap the command at the peak thrust of the best fixed gains.
    """

    gains: Sequence[str] | None = option(str, None, many=True)
    inputs: Sequence[str] | None = option(tuple(SIGNALS), None, many=True)
    factor_range: Any = quantity("", (0.05, 20.0), size=2, bounds=POSITIVE, static=True)
    truncate: float | None = quantity("s", None, bounds=POSITIVE, static=True)
    per_axis: Sequence[str] | None = option(str, None, many=True)
    residual: float | None = quantity("", None, bounds=POSITIVE, static=True)
    stable: bool = option(bool, False)
    margins_over: str = option(("visited", "range"), "visited")
    guard: bool = option(bool, False)
    same_peak: bool = option(bool, True)


class FamilySettings(TrainingSettings):
    """The keys of `[family]`.

    Args:
        parameters: the keys that tell missions apart, such as `"sensor.position_noise"`; by default
            every range.
        test_missions: how many unseen missions the verdict covers.
    """

    parameters: Sequence[str] | None = option(str, None, many=True)
    test_missions: int = option(int, 20, bounds=(1, 10_000))
    steps: int = option(int, 300, bounds=(1, _MOST))
    learning_rate: float = quantity("", 0.03, bounds=POSITIVE, static=True)
    validate_every: int = option(int, 300, bounds=(1, _MOST))  # a review simulates every mission


def takes_settings(*classes: type[Part]) -> Callable[[Function], Function]:
    """Show these classes' fields in place of a function's `**settings`, and refuse any other."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        for field in (field for cls in classes for field in dataclasses.fields(cls)):
            default = None if field.default is dataclasses.MISSING else field.default
            kind = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(field.name, kind, default=default))
        function.__signature__ = signature.replace(parameters=parameters)
        bases = [base for cls in classes for base in cls.__mro__ if base.__module__ == __name__]
        entries = [(inspect.getdoc(base) or "").partition("Args:\n")[2] for base in bases]
        docstring = inspect.getdoc(function) or ""
        function.__doc__ = docstring.replace("    **settings", "\n".join(entries))
        return suggests_keywords(takes_device(function))

    return decorate


def read_settings(cls: type[Settings], given: Mapping[str, Any], scenario: Scenario) -> Settings:
    """Take the fields of `cls` from the `given` keywords, in the scenario's model units."""
    names = {field.name for field in dataclasses.fields(cls)}
    values = {name: value for name, value in given.items() if name in names}
    if "bounds" in values:
        values["bounds"] = bounds = dict(values["bounds"] or {})
        for name, gain in scenario.gains.items():
            if has_units(bounds.get(name)):
                with located(f"bounds.{name}"):
                    bounds[name] = gain.declared.read(bounds[name], scales_of(scenario))
    return to_model_units(cls(**values), lambda: scales_of(scenario))
