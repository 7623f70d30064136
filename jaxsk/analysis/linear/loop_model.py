"""The derivative of the simulator's own step along the reference, as a linear periodic system."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.frozen_loop import SETTLED_SAMPLE
from jaxsk.compiler.jit import small_jit, unoptimised_jit
from jaxsk.compiler.programs import dependent_outputs, jacobian
from jaxsk.compiler.scan import padded_scan
from jaxsk.core.arrays import Scalar, as_arrays
from jaxsk.core.clock import Step
from jaxsk.core.distributions import nominal
from jaxsk.core.noise import MedianNoise
from jaxsk.simulation.loop import ClosedLoop, LoopState
from jaxsk.simulation.scenario import Injection, Scenario
from jaxsk.simulation.timeline import AbstractTimeline

#: Bounds the memory for the states of a run.
_MOST_KEPT = 8192


class LoopModel(NamedTuple):
    """The closed loop from sample to sample: x+ = a x + b w and u = c x.

    x is the error and the states of all stages, u the command, and w is added to u at the actuator.
    `moved` and `pushed` split the effect, at the sample's end, of w during each step: `moved` acts
    through the position that w changes within that step, and `pushed` through all other states.
    `is_held` says whether w acts throughout a step or only at its start. `states` has the places
    of the states of `step_derivatives` that are in the loop, and then of x among those. In the
    first of these, `coast` is [A B] over all but the first step of each sample.
    """

    a: Float[np.ndarray, "frames samples n n"]
    b: Float[np.ndarray, "frames samples n 3"]
    c: Float[np.ndarray, "frames samples 3 n"]
    moved: Float[np.ndarray, "frames samples steps n 3"]
    pushed: Float[np.ndarray, "frames samples steps n 3"]
    lengths: Float[np.ndarray, "frames samples steps"]
    coast: Float[np.ndarray, "frames samples m m+3"]
    is_held: bool
    repeats: int
    span: float
    states: tuple[tuple[int, ...], tuple[int, ...]]
    thinning: int

    @classmethod
    def of(cls, scenario: Scenario, frames: Frames) -> "LoopModel":
        scenario = nominal(scenario)
        used = frames.used
        has_fixes = frames.timeline.events.fixes is not None
        derivatives = _simulated_derivatives if has_fixes else _brief_derivatives
        arguments = as_arrays((scenario, frames.timeline, frames.steps[used], frames.sliver))
        a, b, c, is_held = map(np.asarray, derivatives(*arguments))
        in_loop = _states_in_loop(a, b, c)
        of_steps = tuple(np.flatnonzero(in_loop).tolist())
        a = _pad_steps(a[:, in_loop][:, :, in_loop], used, np.eye(in_loop.sum()))
        b = _pad_steps(b[:, in_loop], used, 0.0)
        c = _pad_steps(c[:, :, in_loop], used, 0.0)[:, :, 0]

        # Compose each sample's steps backwards. `onward` maps a step's end to the sample's end.
        onward = np.zeros_like(a[:, :, 0]) + np.eye(in_loop.sum())
        moved, pushed = np.zeros((2, *b.shape))
        for step in reversed(range(used.shape[2])):
            moved[:, :, step] = onward[..., :3] @ b[:, :, step, :3]
            pushed[:, :, step] = onward[..., 3:] @ b[:, :, step, 3:]
            later, onward = onward, onward @ a[:, :, step]
        coast = np.concatenate([later, (moved + pushed)[:, :, 1:].sum(2)], axis=-1)
        b = (moved + pushed).sum(2) if is_held else (moved + pushed)[:, :, 0]

        in_loop = _states_in_loop(onward, np.abs(moved + pushed).sum(2), c)
        matrices = [onward[..., in_loop, :][..., in_loop], b[..., in_loop, :], c[..., in_loop]]
        matrices[0] = without_free_modes(matrices[0], matrices[2], frames.free_modes)
        effects = [np.ascontiguousarray(x[..., in_loop, :]) for x in (moved, pushed)]
        arrays = [*matrices, *effects, frames.lengths, coast]
        if all(np.allclose(matrix, matrix[:1], rtol=1e-9, atol=0) for matrix in matrices):
            arrays = [array[:1] for array in arrays]  # a time-invariant loop needs one frame
        states = of_steps, tuple(np.flatnonzero(in_loop).tolist())
        timing = bool(is_held), frames.repeats, frames.span
        return cls._make((*arrays, *timing, states, frames.thinning))

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(matrix).all() for matrix in (self.a, self.b, self.c))

    @property
    def intervals(self) -> Float[np.ndarray, "frames samples"]:
        return self.lengths.sum(2)

    def response(self, time: Float[np.ndarray, "frames samples"]) -> np.ndarray:
        """The effect of a unit w that arrives `time` after the sample and, if held, stays."""
        ends = np.cumsum(self.lengths, 2)
        lengths = np.where(self.lengths > 0, self.lengths, 1.0)
        left = (ends - time[..., None]) / lengths
        share = np.clip(left, 0, 1)
        weight = share if self.is_held else (left > 1e-9) & (left <= 1 + 1e-9)
        return _weighted_sum(1.0 * weight, self.pushed) + _weighted_sum(weight * share, self.moved)


def without_free_modes(
    a: Float[Any, "frames samples n n"], c: Float[Any, "frames samples 3 n"], count: int
) -> Float[Any, "frames samples n n"]:
    """The maps with the `count` modes that the commands never show removed. The rest are as before.

    Those modes span the null space of the observability matrix, which is projected out.
    """
    xp = a.__array_namespace__()
    size = a.shape[-1]
    if not count or (xp is np and not np.isfinite(a).all()):
        return a
    maps = a.reshape(-1, size, size)
    rows = [c.reshape(-1, 3, size)]
    for _ in range(size - count - 1):
        later = xp.roll(rows[-1], -1, axis=0) @ maps
        rows.append(later / (xp.abs(later).max((1, 2), keepdims=True) + 1e-300))
    rows[0] = rows[0] / (xp.abs(rows[0]).max((1, 2), keepdims=True) + 1e-300)
    seen = xp.linalg.svd(xp.concatenate(rows, axis=1))[2][:, : size - count]
    return (maps @ seen.mT @ seen).reshape(a.shape)


def _weighted_sum(weights: Float[np.ndarray, "*each steps"], parts: np.ndarray) -> np.ndarray:
    flat = weights[..., None, :] @ parts.reshape(*weights.shape, -1)
    return flat.reshape(*weights.shape[:-1], *parts.shape[-2:])


def _pad_steps(
    values: np.ndarray, used: Bool[np.ndarray, "..."], padding: np.ndarray | float
) -> np.ndarray:
    whole = np.zeros((*used.shape, *values.shape[1:])) + padding
    whole[used] = values
    return whole


def _states_in_loop(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Mark the states that the error reaches and that act on it, unlike counters and constants."""
    size = a.shape[-1]
    links = (a != 0).reshape(-1, size, size).any(0)
    is_plant = np.arange(size) < 6
    is_reached = is_plant | (b != 0).reshape(-1, size, 3).any((0, 2))
    is_felt = is_plant | (c != 0).reshape(-1, size).any(0)
    for _ in range(size):
        is_reached = is_reached | (links @ is_reached)
        is_felt = is_felt | (is_felt @ links)
    return is_reached & is_felt


def step_derivatives(
    scenario: Scenario,
    timeline: AbstractTimeline,
    indices: Int[Array, " steps"],
    sliver: Scalar | None,
) -> tuple[Array, Array, Array, Array]:
    """A, B and C of each of these steps, and whether commands are held."""
    loop = _ideal_loop(eqx.tree_at(lambda s: s.timeline, scenario, timeline))
    min_sample = 0 if timeline.has_timetable else SETTLED_SAMPLE

    def step_at(index: Array) -> Step:
        now = timeline(index)._replace(sample=jnp.maximum(timeline(index).sample, min_sample))
        return now if sliver is None else now._replace(end=now.start + sliver)

    def on_reference(now: Step, simulated: LoopState | None = None) -> LoopState:
        """The state at rest, but with a filter's covariance and the fixes in transit from a run."""
        loop_state = loop.start(now)
        if simulated is not None:
            software = simulated.software._replace(law=loop_state.software.law)
            loop_state = loop_state._replace(sensor=simulated.sensor, software=software)
        settled = loop.software.law.settled(loop_state.software.law)
        return loop_state._replace(software=loop_state.software._replace(law=settled))

    def linearise(index: Array, simulated: LoopState | None) -> tuple[Array, Array, Array]:
        now = step_at(index)
        at_rest = on_reference(now, simulated)
        leaves, structure = jax.tree.flatten(at_rest)

        @functools.partial(jax.jit, inline=True)  # so that it is traced once
        def take_step(leaves: list[Array], probe: Array) -> tuple[list[Array], Array]:
            probed = dataclasses.replace(loop, probe=probe)
            after, record = probed.advance(jax.tree.unflatten(structure, leaves), now)
            return jax.tree.leaves(after), record.effort.command

        count = len(leaves) - len(jax.tree.leaves(at_rest.accumulated))  # the metrics come last
        moving = [i for i in _affected_leaves(take_step, leaves) if i < count]
        point, unravel = ravel_pytree(([leaves[i] for i in moving], jnp.zeros(3)))

        def flat(point: Array) -> Array:
            values, probe = unravel(point)
            changed = dict(zip(moving, values, strict=True))
            after, command = take_step([changed.get(i, x) for i, x in enumerate(leaves)], probe)
            return ravel_pytree(([after[i] for i in moving], command))[0]

        whole = jacobian(flat, point)
        return whole[:-3, :-3], whole[:-3, -3:], whole[-3:, :-3]

    simulated_states = None
    if timeline.events.fixes is not None:

        def advance(index: Array, loop_state: LoopState) -> LoopState:
            now = step_at(index)
            return loop.advance(on_reference(now, loop_state), now)[0]

        simulated_states = _states_at(indices, advance, loop.start(), timeline.steps)
    is_held = scenario.spacecraft.expected(jnp.ones(3)).acceleration.any()
    return *jax.vmap(linearise)(indices, simulated_states), is_held


_brief_derivatives = unoptimised_jit(step_derivatives)
_simulated_derivatives = small_jit(step_derivatives)


def _states_at(
    indices: Int[Array, " steps"],
    advance: Callable[[Array, LoopState], LoopState],
    start: LoopState,
    steps: int,
) -> LoopState:
    """The state before each of these steps. The simulator's own loop is far quicker than XLA's."""
    every = math.ceil(steps / _MOST_KEPT)
    _, kept = padded_scan(lambda state, index: (advance(index, state), state), start, steps, every)
    states = jax.tree.map(lambda column: column[indices // every], kept)
    if every == 1:
        return states
    return jax.vmap(lambda i, state: lax.fori_loop(i - i % every, i, advance, state))(
        indices, states
    )


def _ideal_loop(scenario: Scenario) -> ClosedLoop:
    """The loop with no limit, threshold, error or fault. Kicks keep their times, with zero size."""
    kicks = tuple(kick.replace(delta_v=0.0) for kick in scenario.kicks.values())
    parts = scenario.law.linearised(), scenario.spacecraft.linearised(), Injection(), kicks, ()
    ideal = eqx.tree_at(
        lambda s: (s.law, s.spacecraft, s.injection, s.disturbances, s.faults), scenario, parts
    )
    ideal = eqx.tree_at(lambda s: s.system, ideal, scenario.system.linearised())
    if hasattr(ideal.sensor, "position_bias"):
        ideal = eqx.tree_at(lambda s: s.sensor.position_bias, ideal, 0.0)
    return ClosedLoop.of(ideal, {}, MedianNoise(jnp.zeros((), jnp.uint64)), 0.0)


def _affected_leaves(
    take_step: Callable[[list[Array], Array], tuple[list[Array], Array]], leaves: list[Array]
) -> list[int]:
    """Indices of the leaves that position and velocity, the first two, affect: not a covariance."""
    program = jax.make_jaxpr(take_step)(leaves, jnp.zeros(3)).jaxpr
    is_affected = [i < 2 for i in range(len(leaves))]
    before = None
    while is_affected != before:
        before = is_affected
        outputs = dependent_outputs(program, [*is_affected, True])
        is_affected = [old or new for old, new in zip(before, outputs, strict=False)]
    return np.flatnonzero(is_affected).tolist()
