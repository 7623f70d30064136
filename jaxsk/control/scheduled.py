"""A wrapper that varies the gains of any law from what is known on board."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control import residual
from jaxsk.control.base import AbstractLaw, Memory, Model, Observation, Timing
from jaxsk.control.laws.running_lqg import as_schedulable
from jaxsk.control.monitor import FIX_SIGNALS, SIGNALS, Monitor, Statistics, input_names
from jaxsk.control.safeguards import Fence, Guard
from jaxsk.control.schedules import AbstractSchedule
from jaxsk.core import paths
from jaxsk.core.arrays import AnyArray, Scalar, Vector
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.fields import POSITIVE, Part, gains_of, missing_gains, option, quantity

#: The prefix that marks a gain as the navigator's.
NAVIGATION = "navigation."
#: An array with more entries is a table along the orbit, too slow to recompute at every sample.
_LARGEST_DESIGN = 100

WithGains = TypeVar("WithGains")


class ScheduledMemory(NamedTuple):
    """The base law's memory (`inner`), the schedule's `state`, and its last inputs and settings.

    The last three fields are None without the signals, the residual or the guard that need them.
    """

    inner: Memory
    state: Memory
    inputs: Float[Array, " inputs"]
    factors: Float[Array, " factors"]
    statistics: Statistics | None = None
    weights: Float[Array, " weights"] | None = None
    guarded_until: Scalar | None = None


class Trim(eqx.Module):
    """The parameters that are trained besides those of the schedule.

    Attributes:
        offsets: an offset for each setting, that is, for each log factor and residual weight.
        exponents: for each gain in `per_axis`, the power of an axis's noise that multiplies it.
            Only the signal `noise` gives them an effect. Without it they are still held, so that
            gains files and checkpoints have one layout.
    """

    offsets: Float[AnyArray, " settings"]
    exponents: Float[AnyArray, " per_axis"]


class Scheduled(AbstractLaw):
    """A self-tuning law: another law whose gains a schedule multiplies at every sample.

    `learn` makes one. The schedule gives the logarithm of a factor for each gain, and then the
    weights of any residual command. The manual's page on learning defines the signals.

    Args:
        law: the base law.
        schedule: an `AbstractSchedule`, such as an `MLP`.
        gains: the names of the gains to scale; a navigator's are written `navigation.NAME`.
        inputs: the names of the signals that the schedule reads.
        scales: the usual size of each signal, in model units.
        factor_range: the range to which the factors are clipped.
        model: the nominal `Model`, which `prepare` sets if a scheduled gain needs a redesign.
        per_axis: the gains that have a factor for each axis. The three differ by `trim`, and with
            the signal `noise` by each axis's noise.
        residual_limit: the bound on the norm of the residual command, in model units; None for
            none.
        command_limit: the bound on the whole command, in model units.
        limit_on: whether that bound is on the `norm` or on each `axis`.
        trim: offsets of the schedule's outputs, which training sets.
        fence: linear limits on the logarithms of the factors, which keep the margins. Training sets
            it.
        guard: the ranges of the inputs, outside which the base law acts. Training sets it.

    Example:
        >>> scenario = jaxsk.load("hill-hold")
        >>> rule = jaxsk.Rule(inputs=1, outputs=1)
        >>> law = jaxsk.Scheduled(scenario.law, rule, ["observer_bandwidth"], ["error"], [0.05])
        >>> scenario = scenario.replace(law=law)  # the base law, until the rule is trained
    """

    law: AbstractLaw
    schedule: AbstractSchedule
    gains: tuple[str, ...] = option(str, many=True)
    inputs: tuple[str, ...] = option(tuple(SIGNALS), many=True)
    scales: Float[Any, " signals"] = quantity(size=0, bounds=POSITIVE)
    factor_range: tuple[float, float] = quantity(
        "", (0.1, 10.0), size=2, bounds=POSITIVE, static=True
    )
    model: Model | None = None
    per_axis: tuple[str, ...] | None = option(str, None, many=True)
    residual_limit: Scalar | None = quantity("", None, bounds=POSITIVE)
    command_limit: Scalar | None = quantity("", None, bounds=POSITIVE)
    limit_on: str = option(("norm", "axis"), "norm")
    trim: Trim | None = None
    fence: Fence | None = None
    guard: Guard | None = None

    def __check_init__(self) -> None:
        law_gains = gains_of(self.law)
        for name in self.gains:
            is_law_gain = name in law_gains or name in missing_gains(self.law)
            if not is_law_gain and not name.startswith(NAVIGATION):
                raise unknown("gain", name, law_gains, "gains")
        if not (self.gains or self.residual_limit is not None) or not self.inputs:
            raise InputError("a schedule needs at least one gain and one signal")
        for key in ("gains", "inputs"):
            if len(set(getattr(self, key))) < len(getattr(self, key)):
                raise InputError("names one twice; remove the second", key)
        if np.shape(self.scales) != (len(self.inputs),):
            raise InputError("give one for each signal", "scales")
        if np.ndim(self.factor_range) != 1 or not self.factor_range[0] <= 1 <= self.factor_range[1]:
            raise InputError("give a low and a high factor around 1", "factor_range")
        for name in self.per_axis or ():
            if name not in self.gains:
                raise unknown("scheduled gain", name, self.gains, "per_axis")
            if name in law_gains and law_gains[name].size != 3:
                raise InputError(f"'{name}' has no value for each axis; remove it", "per_axis")

    def check_navigator(self, navigator: Part | None) -> None:
        """Raise `InputError` unless `navigator` has every gain that is named `navigation.NAME`."""
        navigator_gains = {} if navigator is None else gains_of(navigator)
        known = {NAVIGATION + name: declared for name, declared in navigator_gains.items()}
        for name in self.gains:
            if name.startswith(NAVIGATION) and name not in known:
                raise unknown("gain", name, [*gains_of(self.law), *known], "gains")
            if name in known and name in (self.per_axis or ()) and known[name].size != 3:
                raise InputError(f"'{name}' has no value for each axis; remove it", "per_axis")

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        """The timing of the base law."""
        return self.law.timing

    @property
    def unscheduled(self) -> AbstractLaw:
        return self.law

    def with_unscheduled(self, law: AbstractLaw) -> Self:
        return self.replace(law=law)

    @property
    def reads_fixes(self) -> bool:
        return any(name in FIX_SIGNALS for name in self.inputs)

    @property
    def factor_names(self) -> list[str]:
        """The name of each factor. A gain in `per_axis` has three."""
        return factor_names(self.gains, self.per_axis or ())

    @property
    def weight_names(self) -> list[str]:
        """A name for each weight of the residual command."""
        return [] if self.residual_limit is None else list(residual.WEIGHTS)

    @property
    def setting_range(self) -> Float[np.ndarray, "2 settings"]:
        """The lower and upper bound of each factor's logarithm, and of each weight."""
        factors = [np.log(self.factor_range)] * len(self.factor_names)
        weights = [(-residual.WEIGHTS[n], residual.WEIGHTS[n]) for n in self.weight_names]
        return np.transpose([*factors, *weights])

    def prepare(self, model: Model) -> Self:
        law = as_schedulable(self.law, self.gains + self.inputs).prepare(model)
        design_gains = [name for name, gain in gains_of(law).items() if gain.design]
        redesigned = [name for name in self.gains if name in design_gains]
        if redesigned and any(np.size(leaf) > _LARGEST_DESIGN for leaf in jax.tree.leaves(law)):
            raise InputError(
                f"scheduling '{redesigned[0]}' would redo a design over the whole orbit at every "
                "sample; schedule a scale such as position_scale, or design about a fixed point"
            )
        return self.replace(law=law, model=model if redesigned else None)

    def frozen(self, factors: Float[Array, " factors"]) -> AbstractLaw:
        """The fixed law that these `factors` give."""
        law = self._scale_gains(self.law, "", factors)
        return law if self.model is None else law.prepare(self.model)

    def steered(self, navigator: WithGains, factors: Float[Array, " factors"]) -> WithGains:
        """The `navigator` with its gains multiplied by these `factors`."""
        return self._scale_gains(navigator, NAVIGATION, factors)

    def navigator_in_use(self, navigator: WithGains, memory: ScheduledMemory) -> WithGains:
        return self.steered(navigator, memory.factors)

    def schedule_history(self, memory: ScheduledMemory) -> dict[str, Any]:
        history = {
            "factors": memory.factors,
            "gain_names": np.array(self.factor_names, str),
            "inputs": memory.inputs,
            "input_names": np.array(input_names(self.inputs)),
        }
        if self.weight_names:
            history |= {"weights": memory.weights, "weight_names": np.array(self.weight_names)}
        return history

    def _scale_gains(
        self, part: WithGains, prefix: str, factors: Float[Array, " factors"]
    ) -> WithGains:
        """Multiply the navigator's gains if `prefix` is `NAVIGATION`, or the law's if empty."""
        values = {}
        place = 0
        for name in self.gains:
            is_split = name in (self.per_axis or ())
            if name.startswith(NAVIGATION) == bool(prefix):
                key = name.removeprefix(prefix)
                factor = factors[place : place + 3]
                values[key] = getattr(part, key) * (factor if is_split else factor[0])
                bounds = gains_of(part)[key].bounds
                if math.isfinite(bounds[1]):
                    values[key] = jnp.clip(values[key], *bounds)
            place += 3 if is_split else 1
        return paths.with_leaves(part, values)

    @property
    def _monitor(self) -> Monitor:
        return Monitor(self.law, {name: self.scales[i] for i, name in enumerate(self.inputs)})

    def _settings(self, outputs: Float[Array, " outputs"], statistics: Any) -> Array:
        """Turn the outputs into log factors and residual weights, within their range and fence."""
        split = self.per_axis or ()
        parts = []
        for place, name in enumerate(self.gains):
            log_factor = outputs[place : place + 1]
            if name in split and self.trim is not None and "noise" in self.inputs:
                exponent = self.trim.exponents[split.index(name)]
                log_factor = log_factor + exponent * self._monitor.noise_by_axis(statistics)
            parts.append(jnp.broadcast_to(log_factor, 3) if name in split else log_factor)
        if self.residual_limit is not None:
            parts.append(outputs[len(self.gains) :])
        settings = jnp.concatenate(parts)
        settings = settings if self.trim is None else settings + self.trim.offsets
        settings = jnp.clip(settings, *self.setting_range)
        return settings if self.fence is None else self.fence(settings)

    def start(self, seen: Observation) -> ScheduledMemory:
        inner = self.law.start(seen)
        statistics = self._monitor.start(seen)
        return ScheduledMemory(
            inner,
            self.schedule.start(),
            self._monitor.inputs(statistics, inner, seen),
            jnp.ones(len(self.factor_names)),
            statistics,
            None if self.residual_limit is None else jnp.zeros(len(residual.WEIGHTS)),
            None if self.guard is None else jnp.zeros(()),
        )

    def estimate(self, memory: ScheduledMemory, seen: Observation) -> ScheduledMemory:
        statistics = self._monitor.update(memory.statistics, memory.inner, seen)
        inputs = self._monitor.inputs(statistics, memory.inner, seen)
        until = memory.guarded_until
        state, outputs = self.schedule(memory.state, inputs)
        settings = self._settings(outputs, statistics)
        count = len(self.factor_names)
        if self.guard is not None and until is not None:
            is_outside = self.guard.is_outside(seen.time, inputs)
            until = jnp.where(is_outside, seen.time + self.guard.hold, until)
            settings = jnp.where(seen.time < until, 0.0, settings)
        factors = jnp.exp(settings[:count])
        weights = None if self.residual_limit is None else settings[count:]
        inner = self.frozen(factors).estimate(memory.inner, seen)
        return ScheduledMemory(inner, state, inputs, factors, statistics, weights, until)

    def command(self, memory: ScheduledMemory, seen: Observation) -> Vector:
        law = self.frozen(memory.factors)
        if memory.weights is None:
            command = law.command(memory.inner, seen)
        else:
            bound = self.residual_limit
            command = residual.command_with_residual(law, memory.inner, seen, memory.weights, bound)
        if self.command_limit is None:
            return command
        limited = residual.limit_command(command, self.command_limit, seen.smoothing, self.limit_on)
        if memory.guarded_until is None:
            return limited
        return jnp.where(seen.time < memory.guarded_until, command, limited)

    def rate(self, memory: ScheduledMemory, seen: Observation, applied: Vector) -> ScheduledMemory:
        inner = self.frozen(memory.factors).rate(memory.inner, seen, applied)
        return jax.tree.map(jnp.zeros_like, memory)._replace(inner=inner)

    def advance(self, memory: ScheduledMemory, seen: Observation, applied: Vector) -> Memory:
        inner = self.frozen(memory.factors).advance(memory.inner, seen, applied)
        statistics = self._monitor.advance(memory.statistics, seen, applied)
        return memory._replace(inner=inner, statistics=statistics)

    def linearised(self) -> AbstractLaw:
        """The linearised base law: margins are computed with the schedule's factors at one."""
        return self.law.linearised()

    def settled(self, memory: ScheduledMemory) -> ScheduledMemory:
        return memory._replace(inner=self.law.settled(memory.inner))

    def signals(self, memory: ScheduledMemory, seen: Observation) -> dict[str, Vector]:
        return self.law.signals(memory.inner, seen)


def factor_names(gains: Sequence[str], per_axis: Sequence[str]) -> list[str]:
    names = []
    for name in gains:
        names += [f"{name} {axis}" for axis in "xyz"] if name in per_axis else [name]
    return names
