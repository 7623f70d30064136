"""Training: gradient steps on new draws every time, with multipliers that track the limits."""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import optax
import scipy
from jaxtyping import Float

from jaxsk.optimize import checkpoint
from jaxsk.optimize.batch import BLOCK, Draws, derived_seed
from jaxsk.optimize.constraints import augmented_lagrangian, updated_multipliers, worst_excess
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.problem import Problem, Sampling
from jaxsk.optimize.sampled import SampledProblem, Tangent, least_size
from jaxsk.optimize.settings import TrainingSettings
from jaxsk.optimize.solvers.base import LOOKS, AbstractSolver, Candidate, Task, best_of, bisect
from jaxsk.optimize.solvers.projection import step_onto_limits
from jaxsk.optimize.solvers.steppers import Adam, UserOptimizer, deserialize, serialize
from jaxsk.optimize.stress import REQUIRED_WIDENING, TRAINED_WIDENING, StressTest

#: The augmented Lagrangian is mild, since each step's figures are noisy.
_PENALTY = 2.0
_MULTIPLIER_RATE = 0.08
#: The share of each bound that is left for the noise of the steps.
_ROOM = 2e-3
#: The objective's logarithm turns linear at this share of its first size.
_LINEAR_BELOW = 1e-4
#: The smoothing at first, and once a chattering switch has made the gradient explode.
_NARROW = 0.01
_WIDE = 0.1
#: The merit is a logarithm, so a sound gradient seldom has a larger norm than this.
_STEEP = 10.0
#: Smoothing changes a true slope little, so one that it shortens this many times was mostly noise.
_NOISY = 3
#: A limit with more room than this does not bind, and one that is missed by more is out of reach.
_FAR = 0.2
#: In a sum of cases, a step takes so many of them, each on at least so many draws.
_CASES_A_STEP = 8
_FEWEST_DRAWS = 16
#: The share of the planned steps that follows a failed validation.
_RETRY_SHARE = 0.15
#: For each step onto the limits, a factor on the excess. Noise lengthens a gradient, so that a
#: plain step would fall short.
_OVERSHOOTS = (1.2, 1.7, 2.2)
#: Such a step aims this share inside the limits, lest it miss them half the time. A sum needs more,
#: for the cases that lie between its own.
_ROOM_ALONE = 0.005
_ROOM_IN_A_SUM = 0.01
#: How far a point that loses runs is moved away from that, in turn. The edge of failure is near but
#: its distance unknown, so these double, from half a step at the default learning rate.
_RETREATS = (0.02, 0.04, 0.08, 0.16)


class Safeguards(Protocol):
    """Coordinates that follow the trained ones in the vector, and are set from the runs instead."""

    def secure(self, x: Point, seed: int, scale: int) -> Point:
        """Set those that act in training, from `scale` times the usual number of runs."""

    def finalize(self, x: Point, draws: Draws) -> Point:
        """Set those that act only in the result."""

    def unmet_limits(self, x: Point, seed: int) -> int:
        """How many of the limits that they should keep are not met."""


class Trainable(NamedTuple):
    """The vector to train. The `baseline` is the point to beat, and may be out of bounds."""

    space: Space
    baseline: Point
    safeguards: Safeguards | None = None
    optimizer: optax.GradientTransformation | None = None  # by default Adam


@dataclasses.dataclass
class TrainingState:
    """Training as a checkpoint holds it. `rank` is the miss and the objective of the `best`."""

    x: Point
    best: Point
    multipliers: Float[np.ndarray, "conditions limits"]
    trace: Float[np.ndarray, "steps 2"]
    rank: Any = None
    optimizer: Any = None  # its state, as bytes
    smoothing: float = _NARROW
    stale: int = 0  # reviews in a row that showed no promise
    skipped: int = 0  # steps with no gradient to follow
    has_failed: bool = False  # whether any run has, after which points face the stress test


class Trainer(AbstractSolver):
    def __init__(
        self, problem: Problem, trainable: Trainable, settings: TrainingSettings, task: Task
    ) -> None:
        super().__init__(problem, task)
        self.space, self.baseline, self.safeguards, optimizer = trainable
        self.settings = settings
        # These are other draws than those on which any tune before this was validated.
        test = self.seeds["test"] = derived_seed(task.seed, "test")
        self.look_seeds = {name: derived_seed(test, name) for name in LOOKS} | {"validation": test}
        adam = Adam(self.space, settings.learning_rate, settings.steps, settings.gradient_clip)
        self.stepper = adam if optimizer is None else UserOptimizer(self.space, optimizer)
        self.stress_test = StressTest(problem, self.baseline)
        self._count = len(self.space.start)
        self._room = _ROOM_IN_A_SUM if problem.is_summed else _ROOM_ALONE
        self._draws = problem.draws
        if problem.is_summed:  # a point and its neighbours then share a block
            points = 1 + int(np.sum(problem.space.step_scales() > 0))
            in_block = 2 if problem.batch.shares_design else points
            self._draws = max(BLOCK // in_block, _FEWEST_DRAWS)
        self.sampled = SampledProblem(problem, Sampling(_NARROW, Draws(0, ())), 1.0)
        x = self._clip(self.baseline)
        self.state = TrainingState(x, x, np.zeros_like(self.sampled.bounds), np.zeros((0, 2)))
        self.sampled.smallest = _LINEAR_BELOW * least_size(self._tangent(x, 0).figures[:, 0])

    def run(self) -> Candidate:
        """Train, and give the best point on the calibration draws."""
        steps = self.settings.steps
        if saved := checkpoint.load(self.store, "trainer", self.sampled, TrainingState):
            self.state = saved
            self.stepper.state = deserialize(saved.optimizer, self.stepper.state)
        else:
            self._begin()
        state = self.state
        while len(state.trace) < steps and state.stale < self.settings.patience:
            self._step(steps)
            if len(state.trace) % self.settings.validate_every == 0 or len(state.trace) == steps:
                self._review()
                state.optimizer = serialize(self.stepper.state)
                checkpoint.save(self.store, "trainer", self.sampled, state)
        if state.skipped:
            skipped = f"{state.skipped} of {len(state.trace)} training steps were skipped"
            self.note(f"{skipped}, because runs failed or the gradient was not finite.")
        return self._finish()

    def resume(self, attempt: int, best: Candidate) -> Candidate:
        self.state.x = self._clip(self.state.best)
        self._keep(self.judge(self.baseline))
        self._review()
        for left in reversed(range(math.ceil(_RETRY_SHARE * self.settings.steps))):
            self._step(None)
            if left % self.settings.validate_every == 0:
                self._review()
        return self._finish()

    def mend(self, problem: Problem, best: Candidate) -> Candidate:
        """Step onto the limits of a problem with more cases, and with more room."""
        self.problem = problem
        self.sampled = SampledProblem(problem, self.sampled.sampling, self.sampled.smallest)
        self._verdicts.clear()
        self._room += _ROOM_IN_A_SUM
        return self._restore(self._project(self.judge(best.x)))

    def judge(self, x: Point) -> Candidate:
        verdict = self.calibration(x)
        self.state.has_failed |= bool(verdict.failed)
        miss = verdict.miss
        if self.safeguards:
            miss += self.safeguards.unmet_limits(x, self.seeds["calibration"])
        if self.state.has_failed:
            miss += len(self.stress_test.failures(x, self.calibration_draws, REQUIRED_WIDENING))
        return Candidate(miss, verdict.objective, x)

    @property
    def _best(self) -> Candidate:
        return Candidate.of(self.state.rank, self.state.best)

    def _keep(self, best: Candidate) -> Candidate:
        self.state.best = best.x
        self.state.rank = best.rank
        return best

    def _begin(self) -> None:
        """The first multipliers best balance the objective's gradient against binding limits."""
        state = self.state
        self._keep(self.judge(self.baseline))
        points, steps = checkpoint.earlier_points(self.store, len(state.x))
        if points:
            self._keep(best_of(self._best, *map(self.judge, points)))
            state.x = points[0]
            state.trace = np.full((steps, 2), np.nan)
        state.x = self._secure(state.x)
        self._calibrate()
        tangent = self._tangent(state.x, 0)
        binding = [row for row, excess in enumerate(tangent.values[1:]) if excess > -_FAR]
        if binding and tangent.is_finite and not tangent.lost:
            rows = np.eye(len(tangent.values))[[0, *(row + 1 for row in binding)]]
            uphill, *normals = gradients = [tangent.gradient(row) for row in rows]
            self.problem.gradients += len(rows)
            if np.isfinite(gradients).all():
                cells = tuple(np.transpose(tangent.cells)[:, binding])
                balancing, _ = scipy.optimize.nnls(np.transpose(normals), -uphill)
                state.multipliers[cells] = np.minimum(balancing, 1.0)
        if self.problem.is_summed:  # the cases of one step stand for all
            state.multipliers[:] = state.multipliers[tangent.sampled.cases].mean(0)

    def _tangent(self, x: Point, step: int, smoothing: float | None = None) -> Tangent:
        """At `x`, on the draws of a step. In a sum, the steps take the cases in shuffled turns."""
        sampled = self.sampled
        cases = sampled.cases
        if self.problem.is_summed:
            epoch, turn = divmod(step, math.ceil(len(cases) / _CASES_A_STEP))
            shuffled = np.random.default_rng([self.seeds["training"], epoch]).permutation(cases)
            cases = shuffled[turn * _CASES_A_STEP :][:_CASES_A_STEP]
        draws = Draws(self.seeds["training"], range(step * self._draws, (step + 1) * self._draws))
        sampling = Sampling(smoothing or self.state.smoothing, draws, sampled.sampling.stress)
        watched = np.isin(np.arange(len(sampled.watched)), cases)
        return Tangent(sampled.replace(sampling=sampling, watched=watched), x)

    def _merit(self, tangent: Tangent) -> tuple[float, Point]:
        """The augmented Lagrangian and its gradient."""
        self.problem.gradients += 1
        if not tangent.is_finite:
            return math.inf, np.zeros(len(tangent.x))
        multipliers = np.array([self.state.multipliers[cell] for cell in tangent.cells])
        value, weights = augmented_lagrangian(tangent.values, multipliers, _PENALTY)
        return value, tangent.gradient(weights)

    def _step(self, total: int | None) -> None:
        state = self.state
        step = len(state.trace)
        tangent = self._tangent(state.x, step)
        value, gradient = self._merit(tangent)
        cases = tangent.sampled.cases
        if state.smoothing < _WIDE and np.linalg.norm(gradient) > _STEEP * len(cases):
            wider = self._tangent(state.x, step, _WIDE)
            wide_value, wide_gradient = self._merit(wider)
            if np.linalg.norm(wide_gradient) < np.linalg.norm(gradient) / _NOISY:
                state.smoothing = _WIDE
                tangent = wider
                value = wide_value
                gradient = wide_gradient
        objectives = tangent.figures[cases, 0]
        objective = objectives.mean() if self.problem.is_summed else objectives.max()
        excess = tangent.values[1:].max(initial=-math.inf)
        state.trace = np.vstack([state.trace, [objective, excess]])
        self.progress("training", step + 1, total, self.problem.describe(objective))

        state.has_failed |= tangent.lost
        danger = self.stress_test.danger(tangent)
        if danger.any():
            gradient = gradient / 2 + danger * (np.linalg.norm(gradient) or 1.0)
        if not math.isfinite(value + gradient.sum()) or (tangent.lost and not danger.any()):
            state.x = self._with_safeguards((state.x + self._clip(state.best)) / 2)
            state.skipped += 1
            return

        def merit(x: Point) -> tuple[float, Point]:
            trial = self._tangent(self._with_safeguards(x), step)
            value, gradient = self._merit(trial)
            is_worse = trial.lost and not tangent.lost
            return (math.inf, 0 * x) if is_worse else (value, gradient[: self._count])

        moved = self.stepper(step, state.x[: self._count], value, gradient[: self._count], merit)
        state.x = self._with_safeguards(moved)
        # A case that is visited less often takes longer steps.
        rate = _MULTIPLIER_RATE * _PENALTY * math.sqrt(len(self.sampled.cases) / len(cases))
        if tangent.cells:
            cells = tuple(np.transpose(tangent.cells))
            multipliers = state.multipliers[cells]
            state.multipliers[cells] = updated_multipliers(tangent.values, multipliers, rate)

    def _with_safeguards(self, x: Point) -> Point:
        """The trained part of `x` within its bounds, with the safeguards that training has now."""
        return np.r_[self.space.clip(x[: self._count]), self.state.x[self._count :]]

    def _clip(self, x: Point) -> Point:
        return np.r_[self.space.clip(x[: self._count]), x[self._count :]]

    def _secure(self, x: Point) -> Point:
        x = self._with_safeguards(x)
        seed = self.seeds["calibration"]
        return self.safeguards.secure(x, seed, self.scale) if self.safeguards else x

    def _review(self) -> None:
        state = self.state
        sampling = self.sampled.sampling
        state.x = self._secure(state.x)
        now = self.judge(state.x)
        if state.has_failed:
            if sampling.stress is None:  # the best so far has not faced the stress test
                self._keep(self.judge(state.best))
            draws = self.calibration_draws
            stress = self.stress_test.extend(sampling.stress, state.x, draws, TRAINED_WIDENING)
            self.sampled.sampling = sampling._replace(stress=stress)
        # A point outside the limits that is cheaper than the best may yet be brought inside.
        is_promising = best_of(self._best, now) is now or now.objective < self._best.objective
        state.stale = 0 if is_promising else state.stale + 1
        self._keep(best_of(self._best, now))
        self._calibrate()

    def _calibrate(self) -> None:
        """Compare the smoothed law with the exact one on the same draws, free of sampling noise.

        The smoothed runs are taken a step's worth at a time, since so few understate a tail.
        """

        def in_groups(column: np.ndarray) -> np.ndarray:
            size = min(self._draws, len(column))
            return column[: len(column) // size * size].reshape(-1, size, *column.shape[1:])

        x = self.state.x
        draws = self.calibration_draws
        figures = np.full((len(self.sampled.conditions), len(self.problem.goals)), np.nan)
        for c in self.sampled.cases:
            condition = self.sampled.conditions[c]
            runs = condition.batch.simulate(condition.point(x), self.state.smoothing, draws)
            figures[c] = self.problem.summarize(jax.tree.map(in_groups, runs))[1].mean(0)
        self.sampled.calibrate(figures, self.calibration(x), _ROOM)

    def _finish(self) -> Candidate:
        """Training hovers about the limits and the edge of failure, so it may end outside them."""
        best = self._best
        last = self.judge(self.state.x)
        if self.problem.is_summed:  # noise also leaves some cases further inside than they need be
            last = self._project(last, descend=True)
        if best.miss or last.objective < best.objective:
            last = self._retreat(last)
            best = best_of(best, self._restore(last))
        inside = best._replace(x=self._clip(best.x))
        between = bisect(inside, last, lambda x: self.judge(self._secure(x)))
        best = self._keep(best if between is inside else between)
        count = self.problem.validation_draws(self.scale, is_final=True)
        draws = Draws(self.seeds["calibration"], range(count))
        return best._replace(x=self.safeguards.finalize(best.x, draws)) if self.safeguards else best

    def _retreat(self, last: Candidate) -> Candidate:
        """Step away from a divergence until no run is lost."""
        if last.miss < 1 or not self.state.has_failed:  # each lost run counts as one
            return last
        danger = self.stress_test.danger(self._tangent(last.x, len(self.state.trace)))
        if danger.any():
            for distance in _RETREATS:
                safer = self.judge(self._secure(last.x - distance * danger))
                if safer.miss < 1:
                    return safer
        return last

    def _restore(self, last: Candidate) -> Candidate:
        """Step onto the limits from a little outside them."""
        for overshoot in _OVERSHOOTS:
            if 0 < last.miss < _FAR:
                last = best_of(last, self._project(last, overshoot))
        return last

    def _project(self, last: Candidate, overshoot: float = 1.0, descend: bool = False) -> Candidate:
        """One such step, by the exact law's excesses and the slopes on new draws in every case."""
        self.progress("stepping onto the limits", 0, None)
        first = len(self.state.trace) * self._draws + round(10 * overshoot) * self.problem.draws
        draws = Draws(self.seeds["training"], range(first, first + self.problem.draws))
        sampled = self.sampled.replace(sampling=Sampling(self.state.smoothing, draws))
        tangent = Tangent(sampled, last.x)
        if not tangent.is_finite or last.miss >= 1:
            return last
        verdict = self.calibration(last.x)
        conditions = sampled.conditions
        excesses = np.array([worst_excess(verdict, conditions[c], [], i) for c, i in tangent.cells])
        excesses = np.minimum(np.maximum(excesses, overshoot * excesses) + self._room, _FAR)
        step = step_onto_limits(tangent, excesses, descend, _FAR if descend else _FAR / 4)
        return self.judge(self._secure(last.x + step))
