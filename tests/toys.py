"""A plant and a law with closed-form behaviour, written as a user would write them."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsk


class FreeSpace(jaxsk.AbstractDynamics):
    """r'' = stiffness r, in kilometres and seconds, so that metrics read as model units."""

    stiffness: float = jaxsk.quantity("1/s^2", 0.0)
    units: ClassVar = jaxsk.Units(1e3, 1.0)

    def acceleration(self, time, position, velocity):
        return self.stiffness * position

    @property
    def escape_distance(self):
        return 1e3


class PD(jaxsk.AbstractLaw):
    kp: float = jaxsk.gain("1/s^2", 1.0)
    kd: float = jaxsk.gain("1/s", 2.0)

    def command(self, memory, seen):
        return -self.kp * seen.error - self.kd * seen.error_rate


class Push(jaxsk.AbstractLaw):
    """Commands value + ramp t, whatever happens."""

    value: float = jaxsk.gain("m/s^2", 0.0, scale="linear")
    ramp: float = jaxsk.gain("m/s^3", 0.0, scale="linear")

    def command(self, memory, seen):
        return self.value + self.ramp * seen.time + jnp.zeros(3)


def toy(law=None, stiffness=0.0, run=None, **parts):
    parts.setdefault("injection", jaxsk.Injection(position=[1.0, 0.0, 0.0]))
    run = run or jaxsk.Run(10.0, step=0.01, settle_within=0.01)
    return jaxsk.Scenario(FreeSpace(stiffness), jaxsk.FixedPoint(), law or PD(), run, **parts)


def noisy_toy():
    """Unstable without control, with a random start and noisy sensors."""
    return toy(
        PD(kp=9.0, kd=6.0),
        stiffness=0.5,
        run=jaxsk.Run(10.0, sample_time=0.05, step=0.05, settle_within=0.1),
        injection=jaxsk.Injection(position=jaxsk.Normal(0.0, 1.0)),
        sensor=jaxsk.Sensor(0.02, 0.02),
        spacecraft=jaxsk.Thrusters(1.0, 20.0),
    )


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def quickly(function):
    """For a short run, where LLVM's optimiser takes far longer than it saves."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


#: A Hill scenario that compiles and tunes in seconds, for tests of files and commands.
SMALL = """\
version = 1
description = "Größe <b>µ</b>"
system = { model = "hill", altitude = "500 km" }
reference = { kind = "point" }
spacecraft = { mass = "10 kg", max_thrust = "500000 µN" }
injection = { position = { sigma = "1 m" } }
sensor = { position_noise = "5 mm" }
run = { duration = "200 s", sample_time = "1 s", settle_within = "5 cm" }

[[disturbances]]
kind = "constant"
acceleration = "1e-5 m/s²"

[controllers.adrc]
kind = "linear-adrc"
controller_bandwidth = "0.2 1/s"
observer_bandwidth = "1 rad/s"

[controllers.gentle]
kind = "linear-adrc"
controller_bandwidth = "0.1 1/s"
observer_bandwidth = "0.4 1/s"

[tune]
minimize = "delta_v"
limits = { mean_error = "0.3 m" }
"""
