"""The linearised loop as a system of python-control."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.visits import frozen_scenario, settings_near
from jaxsk.core.errors import InputError, import_extra, located
from jaxsk.core.physical import Physical, as_written
from jaxsk.core.quantities import to_model
from jaxsk.simulation.scenario import Scenario, scales_of

if TYPE_CHECKING:
    from control import StateSpace

Matrix = Float[np.ndarray, "rows columns"]
#: A lifted system has three inputs for each sample, so its matrices grow with the square of this.
_LONGEST_CYCLE = 256


def linearize(scenario: Scenario, time: Physical = 0.0) -> "StateSpace":
    """Give the open loop as a python-control system, broken at the actuator's input.

    It is the derivative of the simulator's own step, with the nominal values and no limit or noise,
    frozen at one place on the reference. The sign is that of negative feedback:
    `control.feedback(loop, numpy.eye(loop.ninputs))` closes it. Along an orbit the true loop
    varies, so take verdicts from `margins`, which follows it. It needs the `control` extra.

    If fixes come less often than samples, the loop repeats only every few samples. It is then
    lifted: one step covers those samples, with their inputs and outputs stacked.

    Fast sampling crowds the poles near one, where the polynomials that `control.margin` forms lose
    all accuracy. Give it a frequency response instead: `control.margin(control.frd(axis, rates))`.

    Args:
        scenario: a scheduled law is held at the gains that its first run has near that time.
        time: the time since the start, with a unit or in model units. The nearest of the points at
            which `margins` linearises is taken.

    Returns:
        A `control.StateSpace` from `u_x`, `u_y` and `u_z` to `y_x`, `y_y` and `y_z`. Its time is in
        seconds, and it is continuous if the law is. The first six states are the errors in position
        and velocity. States and signals are in model units, so the loop gain has none.

    Example:
        >>> loop = jaxsk.linearize(jaxsk.load("hill-hold"))
        >>> loop.dt, loop.input_labels
        (2.0, ['u_x', 'u_y', 'u_z'])
    """
    control = import_extra("control", "control")
    seconds_per_unit = scenario.units.time
    with located("time"):
        when = to_model(as_written(time), "s", scales_of(scenario), bare=True)
        if not 0 <= when <= scenario.run.duration:
            raise InputError("is outside the run; give one from 0 to its duration")
    frames = Frames.of(scenario)
    cycle = frames.steps.shape[1]
    if cycle > _LONGEST_CYCLE:
        problem = f"repeats with the samples only after {cycle} of them"
        remedy = "make it a small multiple of the sample time"
        raise InputError(f"{problem}; {remedy}", "sensor.interval")
    model = LoopModel.of(frozen_scenario(scenario, settings_near(scenario, when)), frames)
    if not model.is_finite:
        raise InputError("has no finite derivative at zero error; give it a linear zone", "law")
    frame = _nearest_frame(scenario, frames, when) if len(model.a) > 1 else 0
    interval = float(frames.lengths[frame].sum()) * seconds_per_unit
    a = model.a[frame]
    b = model.b[frame]
    c = model.c[frame]
    if frames.sliver is None:
        matrices = _lift(a - b @ c, b, -c)
    else:
        closed, push = _to_continuous(a[0], b[0], interval)
        matrices = (closed - push @ c[0], push, -c[0], np.zeros((3, 3)))
        interval = 0.0
    channels = [f"{axis}{sample if cycle > 1 else ''}" for sample in range(cycle) for axis in "xyz"]
    inputs = [f"u_{channel}" for channel in channels]
    outputs = [f"y_{channel}" for channel in channels]
    return control.ss(*matrices, dt=interval, inputs=inputs, outputs=outputs)


def _nearest_frame(scenario: Scenario, frames: Frames, time: float) -> int:
    """The frames cover one period, so on a periodic orbit it is the phase that counts."""
    apart = frames.timeline.nodes()[0][frames.steps[:, 0, 0]] - time
    if scenario.model.period is not None:
        apart = (apart + frames.span / 2) % frames.span - frames.span / 2
    return int(np.abs(apart).argmin())


def _lift(
    a: Float[np.ndarray, "samples n n"],
    b: Float[np.ndarray, "samples n 3"],
    c: Float[np.ndarray, "samples 3 n"],
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """A, B, C and D of one step over all the samples, with their inputs and outputs stacked."""
    samples, size, _ = a.shape
    state = np.eye(size, size + 3 * samples)
    outputs = []
    for sample in range(samples):
        outputs.append(c[sample] @ state)
        state = a[sample] @ state
        state[:, size + 3 * sample : size + 3 * sample + 3] += b[sample]
    output = np.concatenate(outputs)
    return state[:, :size], state[:, size:], output[:, :size], output[:, size:]


def _to_continuous(a: Matrix, b: Matrix, step: float) -> tuple[Matrix, Matrix]:
    """The continuous A and B, from the discrete matrices of one step with a held input.

    The step is thousands of times shorter than the loop's time constants, so four terms of the
    logarithm's series are exact to rounding.
    """
    size = len(a)
    change = np.pad(np.hstack([a - np.eye(size), b]), ((0, 3), (0, 0)))
    terms = [np.linalg.matrix_power(-change, power) / power for power in range(1, 5)]
    rates = -np.sum(terms, axis=0) / step
    return rates[:size, :size], rates[:size, size:]
