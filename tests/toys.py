"""A plant and a law with closed-form behaviour, written as a user would write them."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsk
from jaxsk.control.safeguards import Fence, Guard
from jaxsk.control.scheduled import Trim
from jaxsk.control.schedules import MLP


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


def toy(law=None, stiffness=0.0, run=None, refine=False, **parts):
    """Its steps are as they are given, since closed forms are compared at those."""
    parts.setdefault("injection", jaxsk.Injection(position=[1.0, 0.0, 0.0]))
    run = run or jaxsk.Run(10.0, step=0.01, settle_within=0.01)
    return jaxsk.Scenario(
        FreeSpace(stiffness), jaxsk.FixedPoint(), law or PD(), run.replace(refine=refine), **parts
    )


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


def loaded_law(scenario):
    """With a schedule on linear ADRC that has every optional part, at random values."""
    random, inputs = np.random.default_rng(0), ["noise", "error", "time", "effectiveness"]

    def drawn(*shape):
        return 0.2 * random.normal(size=shape)

    law = jaxsk.Scheduled(
        scenario.law,
        jax.tree.map(lambda x: x + drawn(*x.shape), MLP(4, 7, jax.random.key(0))),
        ["controller_bandwidth", "observer_bandwidth"],
        inputs,
        [0.02, 1.0, 50.0, 1e-3],
        per_axis=["observer_bandwidth"],
        residual_limit=1e-4,
        command_limit=1e-3,
        trim=Trim(drawn(9), drawn(1)),
        fence=Fence(drawn(9), 10 * drawn(3, 9)),
        guard=Guard(np.array([0, 60.0]), drawn(2, 4) - 9, drawn(2, 4) + 2, np.array(9.0)),
    )
    return scenario.replace(law=law)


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
