"""The inputs of a schedule: on-board signals that reveal the operating conditions."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk.control.base import AbstractLaw, LatestFix, Memory, Observation
from jaxsk.control.effectiveness import ThrustBelief
from jaxsk.core.arrays import Scalar, Vector, choose
from jaxsk.core.errors import InputError, unknown

#: The SI unit of each signal's scale. That of `command` depends on the actuator, so it is empty.
SIGNALS = {
    "error": "m",
    "innovation": "m",
    "disturbance": "m/s^2",
    "saturation": "",
    "phase": "",
    "error_rate": "m/s",
    "command": "",
    "noise": "m",
    "uncertainty": "m",
    "since_fix": "s",
    "time": "s",
    "effectiveness": "m/s^2",
}
_NOT_LOGARITHMIC = ("saturation", "phase", "effectiveness")
#: The signals whose input is log10(size / scale).
LOG_SIGNALS = tuple(name for name in SIGNALS if name not in _NOT_LOGARITHMIC)
#: The signals that need the newest fix itself, and not only the navigator's estimate.
FIX_SIGNALS = ("innovation", "noise", "since_fix", "effectiveness")
#: The signals that a guard watches. Most have no lower bound, since norms pass near zero by chance.
BOUNDED_ABOVE = ("error", "innovation", "disturbance", "error_rate", "command", "since_fix")
BOUNDED_BOTH_WAYS = ("noise", "uncertainty", "effectiveness")
#: The noise is averaged over this many fixes, which estimates it to about a tenth.
_NOISE_WINDOW = 100
#: This is added to each (size / scale)^2 before its logarithm, so that no input is below -2.
_FLOOR = 1e-4


def input_names(signals: tuple[str, ...]) -> list[str]:
    names = []
    for signal in signals:
        names += ["phase cosine", "phase sine"] if signal == "phase" else [signal]
    return names


class Statistics(NamedTuple):
    """Running statistics of the fixes so far. `variance` is that of the noise on each axis."""

    fix_time: Scalar
    count: Scalar
    innovation: Vector
    variance: Vector
    thrust: ThrustBelief | None


class Monitor(NamedTuple):
    """Turns the signals that have `scales` into a schedule's inputs, in that order."""

    law: AbstractLaw
    scales: Mapping[str, Scalar]

    def available(self, memory: Memory, seen: Observation) -> dict[str, Vector | Scalar]:
        """The signals that need no statistics. The law's estimates override the navigator's."""
        signals: dict[str, Vector | Scalar] = {"time": seen.time, **seen.navigation}
        if seen.measured_velocity is not None:
            signals["error_rate"] = seen.error_rate
        if seen.fix is not None:
            signals |= {"innovation": seen.fix.innovation, "since_fix": seen.time - seen.fix.time}
        return signals | self.law.signals(memory, seen)

    def start(self, seen: Observation) -> Statistics | None:
        if not {"noise", "effectiveness"} & self.scales.keys():
            return None
        thrust = None
        if "effectiveness" in self.scales:
            if not seen.model.held_time:
                remedy = "set run.sample_time, or remove it"
                raise InputError(f"the signal 'effectiveness' needs sampled thrust; {remedy}")
            thrust = ThrustBelief.first(seen, self.scales["effectiveness"])
        variance = jnp.full(3, self.scales.get("noise", 0.0) ** 2 / 3)
        return Statistics(-1.0, 0.0, jnp.zeros(3), variance, thrust)

    def update(
        self, old: Statistics | None, memory: Memory, seen: Observation
    ) -> Statistics | None:
        """Add the newest fix. The noise comes from the innovation's change, which excludes lag."""
        if old is None:
            return None
        law_innovation = self.law.signals(memory, seen).get("innovation", seen.error)
        fix = seen.fix or LatestFix(seen.time, seen.error, law_innovation)
        # The first innovation is the error at the start, and says nothing of the noise.
        is_later = old.count > 0
        innovation = jnp.where(is_later, fix.innovation, 0.0)
        weight = jnp.where(is_later, 1 / jnp.minimum(old.count + 1, _NOISE_WINDOW), 0.0)
        variance = old.variance + weight * ((innovation - old.innovation) ** 2 / 2 - old.variance)
        thrust = old.thrust
        if thrust is not None:
            # Early fixes may agree by chance, so their variance is inflated. The floor is the
            # model's own error over one sample.
            inflation = 1 + _NOISE_WINDOW / (1 + old.count) ** 2
            h: Scalar = seen.model.sample_time
            floor = (self.scales["effectiveness"] * h**2) ** 2
            thrust = thrust.corrected(fix.error, seen.time - fix.time, inflation * variance + floor)
        new = Statistics(fix.time, old.count + 1, innovation, variance, thrust)
        return choose(seen.fix is None or fix.time > old.fix_time, new, old)

    def advance(
        self, old: Statistics | None, seen: Observation, applied: Vector
    ) -> Statistics | None:
        if old is None or old.thrust is None:
            return old
        typical_command = self.scales["effectiveness"]
        return old._replace(thrust=old.thrust.predicted(seen, applied, typical_command))

    def noise_by_axis(self, statistics: Statistics) -> Vector:
        """The natural logarithm of each axis's noise over its share of the scale."""
        return jnp.log(statistics.variance * (3 / self.scales["noise"] ** 2) + _FLOOR) / 2

    def inputs(self, statistics: Any, memory: Memory, seen: Observation) -> Float[Array, " inputs"]:
        available = self.available(memory, seen)
        inputs = []
        for name, scale in self.scales.items():
            if name == "saturation":
                inputs.append(jnp.minimum(seen.load, 1.0))
            elif name == "phase":
                period = seen.model.reference.period
                if period is None:
                    raise InputError("the signal 'phase' needs a periodic reference; remove it")
                angle = 2 * math.pi * seen.time / period
                inputs += [jnp.cos(angle), jnp.sin(angle)]
            elif name == "effectiveness":
                inputs.append(statistics.thrust.effectiveness)
            elif name == "noise":
                inputs.append(_decades(statistics.variance.sum() / scale**2))
            elif name == "time":  # it saturates, so that a longer run gives no new inputs
                inputs.append(_decades(seen.time**2 / (seen.time**2 + scale**2)))
            elif name == "command" or name in available:
                size = self.law.command(memory, seen) if name == "command" else available[name]
                ratio = jnp.atleast_1d(size * (1 / scale))
                inputs.append(_decades(ratio @ ratio))
            else:
                raise unknown(f"signal of {type(self.law).__name__}:", name, available)
        return jnp.stack(inputs)


def _decades(square: Scalar) -> Scalar:
    return jnp.log10(square + _FLOOR) / 2
