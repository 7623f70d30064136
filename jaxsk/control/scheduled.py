"""A wrapper that varies the gains of any law from what is known on board."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation, Timing
from jaxsk.control.schedules import AbstractSchedule
from jaxsk.core import paths
from jaxsk.core.arrays import Vector
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.fields import POSITIVE, gains_of, option, quantity

#: Each signal's SI unit. The inputs of a schedule are the decades of those that have one.
SIGNALS = {"error": "m", "innovation": "m", "disturbance": "m/s^2", "saturation": "", "phase": ""}
_LARGEST_DESIGN = 100


class ScheduledMemory(NamedTuple):
    inner: Memory
    state: Any
    inputs: Float[Array, " inputs"]
    factors: Float[Array, " gains"]


def input_names(signals: tuple[str, ...]) -> list[str]:
    pairs = {"phase": ("phase cosine", "phase sine")}
    return [name for signal in signals for name in pairs.get(signal, (signal,))]


class Scheduled(AbstractLaw):
    """`law` with each of `gains` multiplied by a factor that `schedule` sets at every sample.

    The schedule's inputs are, in the order of `inputs`: log10 of the norm of the law's estimated
    `error`, `innovation` or `disturbance` over its entry in `scales`, floored near -2; the last
    command's `saturation` from 0 to 1; and the cosine and sine of the orbit's `phase`. Factors
    are clipped to `factor_range`.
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

    def __check_init__(self) -> None:
        for name in set(self.gains) - gains_of(self.law).keys():
            raise unknown("gain", name, gains_of(self.law), "gains")
        if not self.gains or not self.inputs:
            raise InputError("a schedule needs at least one gain and one signal")
        if np.shape(self.scales) != (len(self.inputs),):
            raise InputError("give one for each signal", "scales")
        if np.ndim(self.factor_range) != 1 or not self.factor_range[0] <= 1 <= self.factor_range[1]:
            raise InputError("give a low and a high factor around 1", "factor_range")

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return self.law.timing

    def prepare(self, model: Model) -> Self:
        law = self.law.prepare(model)
        redesigned = [name for name in self.gains if gains_of(law)[name].design]
        if redesigned and any(np.size(leaf) > _LARGEST_DESIGN for leaf in jax.tree.leaves(law)):
            raise InputError(
                f"scheduling '{redesigned[0]}' would redo a design over the whole orbit at every "
                "sample; schedule a scale such as position_scale, or design about a fixed point"
            )
        return self.replace(law=law, model=model if redesigned else None)

    def frozen(self, factors: Float[Array, " gains"]) -> AbstractLaw:
        """The fixed law that these factors give."""
        declared = gains_of(self.law)
        values = {name: getattr(self.law, name) * factors[i] for i, name in enumerate(self.gains)}
        for name in values:
            if math.isfinite(declared[name].bounds[1]):
                values[name] = jnp.clip(values[name], *declared[name].bounds)
        law = paths.with_leaves(self.law, values)
        return law if self.model is None else law.prepare(self.model)

    def _inputs(self, inner: Memory, seen: Observation) -> Float[Array, " inputs"]:
        available, inputs = self.law.signals(inner, seen), []
        for index, name in enumerate(self.inputs):
            if name == "saturation":
                inputs.append(jnp.minimum(seen.load, 1.0))
            elif name == "phase":
                period = seen.model.reference.period
                if period is None:
                    raise InputError("the signal 'phase' needs a periodic reference; remove it")
                angle = 2 * math.pi * seen.time / period
                inputs += [jnp.cos(angle), jnp.sin(angle)]
            elif name in available:
                ratio = available[name] * (1 / self.scales[index])
                inputs.append(jnp.log10(ratio @ ratio + 1e-4) / 2)
            else:
                raise unknown(f"signal of {type(self.law).__name__}:", name, available)
        return jnp.stack(inputs)

    def start(self, seen: Observation) -> ScheduledMemory:
        inner = self.law.start(seen)
        ones = jnp.ones(len(self.gains))
        return ScheduledMemory(inner, self.schedule.start(), self._inputs(inner, seen), ones)

    def estimate(self, memory: ScheduledMemory, seen: Observation) -> ScheduledMemory:
        inputs = self._inputs(memory.inner, seen)
        state, logarithms = self.schedule(memory.state, inputs)
        factors = jnp.exp(jnp.clip(logarithms, *np.log(self.factor_range)))
        inner = self.frozen(factors).estimate(memory.inner, seen)
        return ScheduledMemory(inner, state, inputs, factors)

    def command(self, memory: ScheduledMemory, seen: Observation) -> Vector:
        return self.frozen(memory.factors).command(memory.inner, seen)

    def rate(self, memory: ScheduledMemory, seen: Observation, applied: Vector) -> ScheduledMemory:
        inner = self.frozen(memory.factors).rate(memory.inner, seen, applied)
        return jax.tree.map(jnp.zeros_like, memory)._replace(inner=inner)

    def advance(self, memory: ScheduledMemory, seen: Observation, applied: Vector) -> Memory:
        inner = self.frozen(memory.factors).advance(memory.inner, seen, applied)
        return memory._replace(inner=inner)

    def linearised(self) -> Any:
        """The schedule is frozen at the base gains."""
        return self.law.linearised()

    def settled(self, memory: ScheduledMemory) -> ScheduledMemory:
        return memory._replace(inner=self.law.settled(memory.inner))

    def signals(self, memory: ScheduledMemory, seen: Observation) -> dict[str, Vector]:
        return self.law.signals(memory.inner, seen)


def base_law(law: AbstractLaw) -> AbstractLaw:
    return law.law if isinstance(law, Scheduled) else law
