"""Finding out whether a part draws random numbers, whatever it says of itself."""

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
    """jaxsk's own parts know when their noise is zero. Those of users are traced."""
    if part is None or part.is_random or is_built_in(part):
        return bool(part is not None and part.is_random)
    return depends_on(lambda noise: _outputs(nominal(part), model, noise), Noise.of_run(0, 0))


def _outputs(part: NoisyPart, model: Model, noise: Noise) -> PyTree:
    time = jnp.zeros(())
    vector = jnp.ones(3)
    if isinstance(part, AbstractActuator):
        place = time, vector, model.reference(time), model.system, noise
        firing = Firing(*place, jnp.ones(()), True, model.sample_time, 0.0)
        memory, output = part.begin_step(part.start(), vector, firing)
        return (
            output,
            part.rate(memory, vector, firing),
            part.acceleration(memory, vector, firing),
            memory,
        )
    at = Instant(time, vector, vector, model.system, noise)
    if isinstance(part, AbstractSensor):
        memory = part.update(part.start(), at)
        return part.rate(memory, at), part.measure(memory, at), memory
    return part(at), part.jump(noise) if isinstance(part, Kick) else None
