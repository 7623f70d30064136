"""Detect whether a part draws random numbers, even if it does not declare so."""

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsk.compiler.programs import depends_on
from jaxsk.control.base import Model
from jaxsk.core.distributions import nominal
from jaxsk.core.fields import is_built_in
from jaxsk.core.noise import Noise
from jaxsk.models.dynamics.base import AbstractDisturbance, Instant
from jaxsk.models.dynamics.kicks import Kick
from jaxsk.models.hardware.actuator import AbstractActuator, Firing
from jaxsk.models.hardware.sensor import AbstractSensor

NoisyPart = AbstractActuator | AbstractSensor | AbstractDisturbance


def draws_noise(part: NoisyPart | None, model: Model) -> bool:
    """Built-in parts know when their noise is zero. A user's part is traced to find out."""
    if part is None:
        return False
    if part.is_random or is_built_in(part):
        return bool(part.is_random)
    return depends_on(lambda noise: _outputs(nominal(part), model, noise), Noise.of_run(0, 0))


def _outputs(part: NoisyPart, model: Model, noise: Noise) -> PyTree:
    time = jnp.zeros(())
    vector = jnp.ones(3)
    if isinstance(part, AbstractActuator):
        target = model.reference(time)
        step = jnp.ones(())
        at = Firing(time, vector, target, model.system, noise, step, True, model.sample_time, 0.0)
        memory, output = part.begin_step(part.start(), vector, at)
        return output, part.rate(memory, vector, at), part.acceleration(memory, vector, at), memory
    instant = Instant(time, vector, vector, model.system, noise, jnp.ones(()))
    if isinstance(part, AbstractSensor):
        memory = part.update(part.start(), instant)
        return part.rate(memory, instant), part.measure(memory, instant), memory
    return part(instant), part.jump(noise) if isinstance(part, Kick) else None
