"""Training the network through the simulator, on new missions and new draws at every step.

Each mission has its own Lagrange multipliers, and its own gap between the smoothed training draws
and validation. Both are fitted as quadratics in the mission's coordinates.
"""

import functools
import itertools
import math

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from jaxsk.analysis.checks import AIMED, FINER
from jaxsk.analysis.goals import Limit
from jaxsk.core.hooks import Progress, Store
from jaxsk.family.correction import corrected
from jaxsk.family.missions import Mission
from jaxsk.family.network import GainNetwork, Weights
from jaxsk.learning.stepping import rate_share
from jaxsk.tuner.batch import FULL_WIDTH
from jaxsk.tuner.problem import RunPlan
from jaxsk.tuner.settings import FamilySettings
from jaxsk.tuner.space import Point
from jaxsk.tuner.validation import Validator, Verdict

#: The smoothing, and the step of a difference in a gain.
_WIDTH = 0.01
_NUDGE = 1e-3
#: A percentile of a few draws is noisy, and a stiff penalty would take the noise for misses.
_PENALTY = 6.0
_TAIL_PENALTY = 2.0
#: Multipliers move slowly, since each step sees few missions. An unreachable limit meets the cap.
_MULTIPLIER_RATE = 0.05
_MOST_MULTIPLIER = 10.0
#: Steps are many and cheap. Adam averages out their noise.
_MISSIONS_A_STEP = 8
_FEWEST_DRAWS = 8
#: So many missions measure the gaps, after this share of the steps, on so many training batches.
_GAUGED = 48
_GAUGED_AFTER = 0.4
_BATCHES = 4
#: The share of the steps over which the missions spread out from the centre.
_SPREADING = 0.15
#: Corrections hold so many missions to their limits, each with this share of the objective.
_HELD = 96
_CORRECTIONS = (1.0, 1.0, 0.0)
#: One correction takes away no more of an excess than this.
_MOST_EXCESS = 0.25
#: The room under each limit for the missions between those held. A failed validation adds as much.
_ROOM = 0.01
#: The longest gradient that Adam is given, so that one wild mission cannot fill its averages.
_GRADIENT_CLIP = 2.0
#: Of those two averages. They forget sooner than is usual, since training takes few steps.
_DECAYS = 0.8, 0.98
#: Of the two fits. That of the multipliers is the higher, since it rests on one step's missions.
_MULTIPLIER_DAMPING = 4.0
_GAP_DAMPING = 1.0


def _features(missions: Float[np.ndarray, "missions inputs"]) -> np.ndarray:
    columns = [np.ones(len(missions)), *missions.T]
    return np.transpose([a * b for a, b in itertools.combinations_with_replacement(columns, 2)])


def _fit(missions: np.ndarray, values: np.ndarray, damping: float) -> np.ndarray:
    """The coefficients of the features. Damping draws all but the constant towards zero."""
    features = _features(missions)
    ridge = damping * np.diag([0.1] + [1.0] * (features.shape[1] - 1))
    return np.linalg.solve(features.T @ features + ridge, features.T @ values)


class FamilyTrainer:
    """The space of the `validator` has the network's gains, and then the parameters."""

    def __init__(
        self,
        validator: Validator,
        network: GainNetwork,
        settings: FamilySettings,
        seeds: dict[str, int],
        progress: Progress,
    ) -> None:
        self.validator = validator
        self.problem = validator.problem
        self.ranges = network.ranges
        self.settings = settings
        self.seeds = seeds
        self.progress = progress
        self.weights = network.weights
        self._count = len(network.weights.offsets)
        clip = optax.clip_by_global_norm(_GRADIENT_CLIP)
        self._adam = optax.chain(clip, optax.scale_by_adam(*_DECAYS))
        self._moments: optax.OptState = self._adam.init(self.weights)
        self._direction = jax.jit(self._adams_direction)
        limits = self.problem.limits
        features = _features(np.zeros((1, len(self.ranges.inputs))))
        self._multipliers, self._gaps = np.zeros((2, features.shape[1], len(limits)))
        self._held = self._missions(_HELD, 1.0, 2)
        self._room = _ROOM
        self._penalties = np.array(
            [_PENALTY if x.over == "mean" else _TAIL_PENALTY for x in limits]
        )
        is_mean = all(goal.over == "mean" for goal in self.problem.goals)
        self._draws = max(FULL_WIDTH // (self._count + 1), _FEWEST_DRAWS * (1 if is_mean else 2))
        if self.problem.batches[0].shares_design:  # each set of gains fills a block anyway
            self._draws = FULL_WIDTH // 2
        #: For each step, the geometric mean of the objective and the largest relative excess.
        self.trace = np.zeros((0, 2))

    def run(self, store: Store) -> None:
        stages = [self._start, self._finish]
        stages += [functools.partial(self._correct, share) for share in _CORRECTIONS]
        for number, stage in enumerate(stages):
            if (saved := store.load(f"family-{number}")) is not None:
                self._restore(saved)
            else:
                stage()
                store.save(f"family-{number}", self._saved())

    def retry(self, missions: Float[np.ndarray, "missions inputs"]) -> None:
        """Hold these missions to their limits too, and all with more room."""
        self._held, self._room = np.vstack([self._held, missions]), self._room + _ROOM
        self._correct(0.0)

    def _start(self) -> None:
        while len(self.trace) < _GAUGED_AFTER * self.settings.steps:
            self._step()
        self._gauge()

    def _finish(self) -> None:
        while len(self.trace) < self.settings.steps:
            self._step()

    def point(self, mission: Mission) -> Point:
        space = self.problem.space
        changes = self.weights(mission[None])[0]
        return space.clip(space.start + np.r_[changes, mission[: len(self.ranges.parameters)]])

    def verdict(
        self,
        mission: Mission,
        seed: int,
        count: int,
        skip: tuple[str, ...] = (),
        share: float = 1.0,
    ) -> Verdict:
        """On the network's gains. The other arguments are those of a `Validator`."""
        validator = self.validator
        for index, limit in enumerate(self._limits(mission)):
            validator = validator.with_limit(index, limit.value)
        return validator(self.point(mission), seed, count, skip, share)

    def _excesses(self, mission: Mission) -> Float[np.ndarray, " limits"]:
        """Of the exact law in its worst condition, with room, on the scale that training uses."""
        look = self.seeds["calibration"], self.validator.draws(), (FINER,)
        each = self.verdict(mission, *look).of_limits.values()
        limits = self.problem.limits
        worst = [max(c[i].excess(AIMED) for c in each if i in c) for i in range(len(limits))]
        return 2 * np.log1p(np.clip(worst, -1, 10) / 2)

    def _limits(self, mission: Mission) -> list[Limit]:
        return self.ranges.limits_of(self.problem.limits, mission)

    def _missions(self, count: int, reach: float, *key: int) -> np.ndarray:
        """They are drawn a little wide and clipped, since the edges are the hardest."""
        random = np.random.default_rng([self.seeds["training"], *key])
        return np.clip(1.1 * reach * random.uniform(-1, 1, (count, len(self.ranges.inputs))), -1, 1)

    def _nudged(self, x: Point) -> Float[np.ndarray, "points coordinates"]:
        return np.vstack([x, x + _NUDGE * np.eye(self._count, len(x))])

    def _simulated(
        self, points: np.ndarray, seed: int, batch: int
    ) -> Float[np.ndarray, "points goals"] | None:
        """The figures, or None if a run fails."""
        flights = RunPlan(_WIDTH, seed, self._draws, first=batch * self._draws)
        lost, figures = self.problem.figures(self.problem.batches[0], points, flights)
        return None if lost.any() or not np.isfinite(figures).all() else figures

    def _against_limits(self, mission: Mission, figures: np.ndarray) -> np.ndarray:
        """Each limit's excess and that's derivative, in two rows."""
        pairs = zip(self._limits(mission), figures[1:], strict=True)
        return np.reshape([limit.excess(value, limit.value) for limit, value in pairs], (-1, 2)).T

    def _step(self) -> None:
        step = len(self.trace)
        space = self.problem.space
        reach = min((step + 1) / (_SPREADING * self.settings.steps), 1.0)
        missions = self._missions(_MISSIONS_A_STEP, reach, 0, step)
        features = _features(missions)
        multipliers = np.clip(features @ self._multipliers, 0.0, _MOST_MULTIPLIER)
        rooms = features @ self._gaps
        changes = self.weights(missions)
        pressures = multipliers.copy()
        gradients = np.zeros_like(changes)
        rows = []
        for i, mission in enumerate(missions):
            x = self.point(mission)
            batch = step * _MISSIONS_A_STEP + i
            figures = self._simulated(self._nudged(x), self.seeds["training"], batch)
            if figures is None:  # back towards the central gains, which were validated
                gradients[i] = changes[i] / (np.linalg.norm(changes[i]) or 1.0)
                continue
            objective = abs(figures[0, 0]) or 1.0
            excess, slope = self._against_limits(mission, figures[0])
            pressures[i] = np.maximum(multipliers[i] + self._penalties * (excess + rooms[i]), 0.0)
            gradient = (
                (figures[1:] - figures[0]) @ np.r_[1 / objective, pressures[i] * slope] / _NUDGE
            )
            # Past a bound, the output is drawn back to it, and only a pull inwards is followed.
            beyond = np.round((space.start - x)[: self._count] + changes[i], 9)
            gradients[i] = beyond + np.where(gradient * beyond < 0, 0.0, gradient)
            rows.append([math.log(objective), np.max(excess, initial=-math.inf)])
        shortfall = _fit(missions, pressures - multipliers, _MULTIPLIER_DAMPING)
        self._multipliers += _MULTIPLIER_RATE * shortfall
        direction, self._moments = self._direction(self.weights, self._moments, missions, gradients)
        rate = self.settings.learning_rate * rate_share(step, self.settings.steps)
        self.weights = jax.tree.map(lambda x, d: x - rate * np.asarray(d), self.weights, direction)
        logs, excesses = np.transpose(rows or [[math.inf, math.inf]])
        self.trace = np.vstack([self.trace, [math.exp(logs.mean()), excesses.max()]])
        self.progress(
            "training", step + 1, self.settings.steps, self.problem.in_words(self.trace[-1, 0])
        )

    def _adams_direction(
        self,
        weights: Weights,
        moments: optax.OptState,
        missions: Float[Array, "missions inputs"],
        slopes: Float[Array, "missions outputs"],
    ) -> tuple[Weights, optax.OptState]:
        gradient = jax.grad(lambda w: (w(missions) * slopes).sum() / len(missions))(weights)
        return self._adam.update(gradient, moments)

    def _averaged(self, points: np.ndarray, place: int) -> Float[np.ndarray, "points goals"] | None:
        """The figures over several batches, which differ with the `place`. None if a run fails."""
        seed = self.seeds["calibration"]
        simulated = [
            self._simulated(points, seed, _BATCHES * place + batch) for batch in range(_BATCHES)
        ]
        flown = [figures for figures in simulated if figures is not None]
        return np.mean(flown, 0) if len(flown) == _BATCHES else None

    def _gauge(self) -> None:
        """Fit the gaps between training and validation."""
        missions = self._missions(_GAUGED, 1.0, 1)
        gaps = np.full((_GAUGED, len(self.problem.limits)), np.nan)
        for i, mission in enumerate(missions):
            self.progress("calibrating", i, _GAUGED)
            if (figures := self._averaged(self.point(mission)[None], i)) is not None:
                gaps[i] = self._excesses(mission) - self._against_limits(mission, figures[0])[0]
        known = np.isfinite(gaps).all(1)
        self._gaps = _fit(missions[known], gaps[known], _GAP_DAMPING)

    def _correct(self, objective_share: float) -> None:
        missions = self._held
        space = self.problem.space
        limits = len(self.problem.limits)
        excesses = np.zeros((len(missions), limits))
        slopes = np.zeros((len(missions), 1 + limits, self._count))
        for i, (mission, change) in enumerate(zip(missions, self.weights(missions), strict=True)):
            self.progress("holding missions to their limits", i, len(missions))
            x = self.point(mission)
            if (figures := self._averaged(self._nudged(x), i)) is None:
                slopes[i, 0] = change / (np.linalg.norm(change) or 1.0)
                continue
            scales = np.r_[
                objective_share / (abs(figures[0, 0]) or 1.0),
                self._against_limits(mission, figures[0])[1],
            ]
            is_free = np.isclose((x - space.start)[: self._count], change)  # not held by a bound
            slopes[i] = np.outer(scales, is_free) * (figures[1:] - figures[0]).T / _NUDGE
            excesses[i] = np.fmin(self._excesses(mission) + self._room, _MOST_EXCESS)
        self.weights = corrected(self.weights, missions, slopes[:, 0], excesses, slopes[:, 1:])

    def _state(self) -> PyTree:
        return self.weights, self._moments, self._multipliers, self._gaps, self.trace

    def _saved(self) -> dict[str, np.ndarray]:
        return {str(i): np.asarray(x) for i, x in enumerate(jax.tree.leaves(self._state()))}

    def _restore(self, saved: dict[str, np.ndarray]) -> None:
        leaves = [saved[str(i)] for i in range(len(self._saved()))]
        state = jax.tree.unflatten(jax.tree.structure(self._state()), leaves)
        self.weights, self._moments, self._multipliers, self._gaps, self.trace = state
