"""The derivative of the simulator's own step along the reference, as a linear periodic system."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.linearization import SETTLED_SAMPLE
from jaxsk.compiler.kept import brief_jit, kept_jit
from jaxsk.compiler.programs import jacobian, reached
from jaxsk.core.arrays import Scalar, as_arrays
from jaxsk.core.clock import Step
from jaxsk.core.distributions import nominal
from jaxsk.core.noise import Silence
from jaxsk.simulation.loop import ClosedLoop, LoopState
from jaxsk.simulation.scenario import Injection, Scenario
from jaxsk.simulation.timeline import AbstractTimeline


class LoopModel(NamedTuple):
    """From sample to sample, x+ = a x + b w and u = c x.

    x is the error and the states of all stages, u the command, and w is added to u at the actuator.
    `moved` and `pushed` are what w does during each step of a sample, by the sample's end: through
    the position that it changes within that step, and through all else. `is_held` says whether w
    acts throughout a step or at its start.
    """

    a: Float[np.ndarray, "frames samples n n"]
    b: Float[np.ndarray, "frames samples n 3"]
    c: Float[np.ndarray, "frames samples 3 n"]
    moved: Float[np.ndarray, "frames samples steps n 3"]
    pushed: Float[np.ndarray, "frames samples steps n 3"]
    lengths: Float[np.ndarray, "frames samples steps"]
    is_held: bool
    repeats: int
    span: float

    @classmethod
    def of(cls, scenario: Scenario, frames: Frames) -> "LoopModel":
        scenario = nominal(scenario)
        used = frames.used
        arguments = scenario, frames.timeline, frames.steps[used], frames.sliver
        derivatives = (
            _brief_derivatives if frames.timeline.events.fixes is None else _simulated_derivatives
        )
        a, b, c, is_held = map(np.asarray, derivatives(*as_arrays(arguments)))
        kept = _in_the_loop(a, b, c)
        a, b, c = (
            _padded(values, used, filling)
            for values, filling in (
                (a[:, kept][:, :, kept], np.eye(kept.sum())),
                (b[:, kept], 0.0),
                (c[:, :, kept], 0.0),
            )
        )
        onward = np.zeros_like(a[:, :, 0]) + np.eye(kept.sum())
        moved, pushed = np.zeros((2, *b.shape))
        for step in reversed(range(used.shape[2])):
            moved[:, :, step] = onward[..., :3] @ b[:, :, step, :3]
            pushed[:, :, step] = onward[..., 3:] @ b[:, :, step, 3:]
            onward = onward @ a[:, :, step]
        whole = (moved + pushed).sum(2) if is_held else (moved + pushed)[:, :, 0]
        kept = _in_the_loop(onward, np.abs(moved + pushed).sum(2), c[:, :, 0])
        arrays = [onward[..., kept, :][..., kept], whole[..., kept, :], c[:, :, 0][..., kept]]
        arrays += [np.ascontiguousarray(x[..., kept, :]) for x in (moved, pushed)] + [
            frames.lengths
        ]
        if all(np.allclose(each, each[:1], rtol=1e-9, atol=0) for each in arrays[:3]):
            arrays = [each[:1] for each in arrays]  # it does not vary
        return cls._make((*arrays, bool(is_held), frames.repeats, frames.span))

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(each).all() for each in self[:3])

    @property
    def intervals(self) -> Float[np.ndarray, "frames samples"]:
        return self.lengths.sum(2)

    def response(self, time: Float[np.ndarray, "frames samples"]) -> np.ndarray:
        """To a unit w that comes this long after the sample, and if it is held, stays."""
        ends = np.cumsum(self.lengths, 2)
        lengths = np.where(self.lengths > 0, self.lengths, 1.0)
        left = (ends - time[..., None]) / lengths
        share = np.clip(left, 0, 1)
        weight = share if self.is_held else (left > 1e-9) & (left <= 1 + 1e-9)
        return _summed(1.0 * weight, self.pushed) + _summed(weight * share, self.moved)


def _summed(weights: Float[np.ndarray, "*each steps"], parts: np.ndarray) -> np.ndarray:
    flat = weights[..., None, :] @ parts.reshape(*weights.shape, -1)
    return flat.reshape(*weights.shape[:-1], *parts.shape[-2:])


def _padded(
    values: np.ndarray, used: Bool[np.ndarray, "..."], filling: np.ndarray | float
) -> np.ndarray:
    whole = np.zeros((*used.shape, *values.shape[1:])) + filling
    whole[used] = values
    return whole


def _in_the_loop(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Bool[np.ndarray, " n"]:
    """The states that the error reaches and that act on it. Counters and constants are no modes."""
    size = a.shape[-1]
    links = (a != 0).reshape(-1, size, size).any(0)
    is_plant = np.arange(size) < 6
    is_reached = is_plant | (b != 0).reshape(-1, size, 3).any((0, 2))
    is_felt = is_plant | (c != 0).reshape(-1, size).any(0)
    for _ in range(size):
        is_reached = is_reached | (links @ is_reached)
        is_felt = is_felt | (is_felt @ links)
    return is_reached & is_felt


def _derivatives(
    scenario: Scenario,
    timeline: AbstractTimeline,
    indices: Int[Array, " steps"],
    sliver: Scalar | None,
) -> tuple[Array, Array, Array, Array]:
    """A, B and C of each of these steps, and whether commands are held."""
    loop = _calm_loop(eqx.tree_at(lambda s: s.timeline, scenario, timeline))
    late = 0 if timeline.has_timetable else SETTLED_SAMPLE

    def step_at(index: Array) -> Step:
        now = timeline(index)._replace(sample=jnp.maximum(timeline(index).sample, late))
        return now if sliver is None else now._replace(end=now.start + sliver)

    def on_reference(now: Step, simulated: LoopState | None = None) -> LoopState:
        """A filter's covariance and the fixes on their way come from a run; the rest is at rest."""
        loop_state = loop.start(now)
        if simulated is not None:
            software = simulated.software._replace(law=loop_state.software.law)
            loop_state = loop_state._replace(sensor=simulated.sensor, software=software)
        settled = loop.software.law.settled(loop_state.software.law)
        return loop_state._replace(software=loop_state.software._replace(law=settled))

    def linearised(index: Array, simulated: LoopState | None) -> tuple[Array, Array, Array]:
        now = step_at(index)
        leaves, structure = jax.tree.flatten(on_reference(now, simulated))

        @functools.partial(jax.jit, inline=True)  # so that it is traced once
        def stepped(leaves: list[Array], probe: Array) -> tuple[list[Array], Array]:
            probed = dataclasses.replace(loop, probe=probe)
            after, record = probed.advance(jax.tree.unflatten(structure, leaves), now)
            return jax.tree.leaves(after), record.effort.command

        count = len(leaves) - len(
            jax.tree.leaves(jax.tree.unflatten(structure, leaves).accumulated)
        )
        moving = [i for i in _moving(stepped, leaves) if i < count]
        point, unravel = ravel_pytree(([leaves[i] for i in moving], jnp.zeros(3)))

        def flat(point: Array) -> Array:
            own, probe = unravel(point)
            changed = dict(zip(moving, own, strict=True))
            after, command = stepped([changed.get(i, x) for i, x in enumerate(leaves)], probe)
            return ravel_pytree(([after[i] for i in moving], command))[0]

        whole = jacobian(flat, point)
        return whole[:-3, :-3], whole[:-3, -3:], whole[-3:, :-3]

    flights = None
    if timeline.events.fixes is not None:

        def advance(index: Array, loop_state: LoopState) -> LoopState:
            now = step_at(index)
            return loop.advance(on_reference(now, loop_state), now)[0]

        def run_ahead(
            loop_state: LoopState, ends: tuple[Array, Array]
        ) -> tuple[LoopState, LoopState]:
            loop_state = lax.fori_loop(ends[0], ends[1], advance, loop_state)
            return loop_state, loop_state

        flights = lax.scan(run_ahead, loop.start(), (jnp.r_[0, indices[:-1]], indices))[1]
    is_held = scenario.spacecraft.expected(jnp.ones(3)).acceleration.any()
    return *jax.vmap(linearised)(indices, flights), is_held


_brief_derivatives = brief_jit(_derivatives)
_simulated_derivatives = kept_jit(_derivatives)


def _calm_loop(scenario: Scenario) -> ClosedLoop:
    """With no limit, threshold, error or fault. Kicks stay in the timeline, with no size."""
    kicks = tuple(kick.replace(delta_v=0.0) for kick in scenario.kicks.values())
    parts = scenario.law.linearised(), scenario.spacecraft.linearised(), Injection(), kicks, ()
    calm = eqx.tree_at(
        lambda s: (s.law, s.spacecraft, s.injection, s.disturbances, s.faults), scenario, parts
    )
    if hasattr(calm.sensor, "position_bias"):
        calm = eqx.tree_at(lambda s: s.sensor.position_bias, calm, 0.0)
    return ClosedLoop.of(calm, {}, Silence(jnp.zeros((), jnp.uint64)), 0.0)


def _moving(
    stepped: Callable[[list[Array], Array], tuple[list[Array], Array]], leaves: list[Array]
) -> list[int]:
    """The leaves that the first two, position and velocity, reach. A covariance is not one."""
    program = jax.make_jaxpr(stepped)(leaves, jnp.zeros(3)).jaxpr
    moves = [i < 2 for i in range(len(leaves))]
    before = None
    while moves != before:
        before = moves
        found = reached(program, [*moves, True])
        moves = [old or new for old, new in zip(before, found, strict=False)]
    return np.flatnonzero(moves).tolist()
