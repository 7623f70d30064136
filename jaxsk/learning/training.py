"""Training a schedule: gradient steps on fresh draws, with multipliers that track the limits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk.core.hooks import Progress, Store
from jaxsk.learning.hardship import Hardship
from jaxsk.learning.judge import Judge
from jaxsk.learning.stepping import Stepper
from jaxsk.tuner.candidates import Candidate, best_of, towards
from jaxsk.tuner.problem import Sample
from jaxsk.tuner.space import Point
from jaxsk.tuner.validation import Validator, Verdict

#: Of the augmented Lagrangian: mild, since each step's figures are noisy.
_PENALTY = 2.0
_MULTIPLIER_RATE = 0.08
#: The smoothing at first, and once a chattering switch has made the gradient explode.
_NARROW = 0.01
_WIDE = 0.1
#: The merit is a logarithm, so a sound gradient seldom has a larger norm than this.
_STEEP = 10.0
#: Smoothing changes a true slope little, so one that it shortens this many times was mostly noise.
_NOISY = 3
#: A limit further off than this at the start begins with no multiplier.
_SLACK = 0.2
#: The share of the planned steps that follows a failed validation.
_RETRY_SHARE = 0.15
#: Newton steps onto the limits. They start close, so a few do.
_RESTORATIONS = 3
#: They aim this share inside the limits, since a law right on one would miss it half the time.
_ROOM = 0.005
#: How far a law that ends by losing runs is moved away from that, in turn. The edge of failure is
#: near but its distance unknown, so these double, from half a step at the default learning rate.
_RETREATS = (0.02, 0.04, 0.08, 0.16)


@dataclasses.dataclass
class _State:
    """`rank` is that of the `best` point on the calibration draws, and `last_rank` that of `x`.

    A checkpoint gives the ranks back as arrays, so they are made tuples before any comparison.
    """

    x: Point
    best: Point
    rank: tuple[float, ...]
    trace: np.ndarray  # a row for each step taken
    stale: int = 0  # reviews in a row that showed no promise
    skipped: int = 0  # steps with no gradient to follow
    last_rank: tuple[float, ...] = (math.inf, math.inf)
    width: float = _NARROW


class Trainer:
    """It trains with the guard open, and closes that on the law that it hands over."""

    def __init__(
        self, judge: Judge, stepper: Stepper, seeds: dict[str, int], progress: Progress
    ) -> None:
        self.validator: Validator = judge
        self.judge = judge
        self.problem = judge.problem
        self.settings = judge.options
        self.stepper = stepper
        self.seeds = seeds
        self.progress = progress
        self.scale = 1
        self.notes = list[str]()
        self._seed = seeds["calibration"]
        self.base = judge.guarded(judge.parameters.uncapped, self._seed, None)
        self.hardship = Hardship(judge, self.base, self._seed)
        self._first = self._sample(self.problem.space.clip(self.base), 0, _NARROW)
        self._merit = judge.first_merit(self._first, _PENALTY)

    def note(self, text: str) -> None:
        self.notes += [text] * (text not in self.notes)

    def run(self, store: Store) -> Candidate:
        """The best law on the calibration draws."""
        settings = self.settings
        saved = store.load("training")
        # Release 1.0.0 tuned six default weights as one, so its state may have fewer parameters.
        if saved is not None and len(saved["x"]) == len(self.base):
            self._restore(saved)
        else:
            self._begin()
        while len(self.state.trace) < settings.steps and self.state.stale < settings.patience:
            self._step(settings.steps)
            done = len(self.state.trace)
            if done % settings.validate_every == 0 or done == settings.steps:
                self._review()
                store.save("training", self._saved())
        return self._handed_over()

    def retry(self, attempt: int, best: Candidate) -> Candidate:
        """Go on from the best law, with the limits calibrated on more draws."""
        state = self.state
        steps = math.ceil(_RETRY_SHARE * self.settings.steps)
        state.x = self.problem.space.clip(state.best)
        state.best = self.base
        state.rank = self._base_rank()
        self._review()
        for left in reversed(range(steps)):
            self._step(None)
            if left % self.settings.validate_every == 0:
                self._review()
        return self._handed_over()

    def _begin(self) -> None:
        x = self.judge.fenced(self._first.x, self._seed, self.scale)
        self.state = _State(x, self.base, self._base_rank(), np.zeros((0, 2)))
        self._calibrate(self._judged(x)[1])
        self._merit = self._merit._replace(multipliers=self._first_multipliers())

    def _first_multipliers(self) -> np.ndarray:
        """Those that best balance the objective's gradient against the limits that bind."""
        from scipy.optimize import nnls

        sample = self._first
        merit = self._merit
        multipliers = np.zeros_like(merit.multipliers)
        if sample.lost or not np.isfinite(sample.figures).all():
            return multipliers
        excess, slope = merit.excesses(sample.figures)
        slopes = merit(sample.figures)[1]
        binding = np.argwhere(excess > -_SLACK)
        gradients = []
        for row, limit in binding:
            alone = np.zeros_like(slopes)
            alone[row, limit + 1] = slope[row, limit]
            gradients.append(self.problem.pull_back(sample, alone))
        slopes[:, 1:] = 0.0
        downhill = -self.problem.pull_back(sample, slopes)
        if gradients and np.isfinite([*gradients, downhill]).all():
            found = nnls(np.transpose(gradients), downhill)[0]
            multipliers[tuple(binding.T)] = np.minimum(found, 1.0)
        return multipliers

    def _saved(self) -> dict[str, Any]:
        merit = {"bounds": self._merit.bounds, "multipliers": self._merit.multipliers}
        hard = {"hard_draws": self.hardship.draws, "has_failed": self.hardship.has_failed}
        return vars(self.state) | merit | hard | self.stepper.saved()

    def _restore(self, saved: dict[str, Any]) -> None:
        names = (field.name for field in dataclasses.fields(_State))
        self.state = _State(**{name: saved[name] for name in names if name in saved})
        self._merit = self._merit._replace(bounds=saved["bounds"], multipliers=saved["multipliers"])
        self.hardship.draws = saved.get("hard_draws", self.hardship.draws)
        self.hardship.has_failed = bool(saved.get("has_failed", False))
        self.stepper.restore(saved)

    def _sample(self, x: Point, step: int, width: float | None = None) -> Sample:
        count = self.problem.draws
        width = float(width or self.state.width)
        return self.problem.sample(x, width, self.seeds["training"], count, step * count)

    def _slope(self, sample: Sample) -> tuple[float, Point]:
        value, slopes = self._merit(sample.figures)
        return value, self.problem.pull_back(sample, slopes)

    def _sound_slope(self, step: int) -> tuple[Sample, float, Point]:
        """Wider smoothing is taken up for good, if it shows a steep gradient to be mostly noise."""
        state = self.state
        value, gradient = self._slope(sample := self._sample(state.x, step))
        if state.width < _WIDE and (size := np.linalg.norm(gradient)) > _STEEP:
            wider = self._sample(state.x, step, _WIDE)
            if np.linalg.norm((slope := self._slope(wider))[1]) < size / _NOISY:
                state.width = _WIDE
                return wider, *slope
        return sample, value, gradient

    def _step(self, total: int | None) -> None:
        state = self.state
        step = len(self.state.trace)
        sample, value, gradient = self._sound_slope(step)
        row = sample.figures[:, 0].max(), self._merit.largest_excess(sample.figures)
        state.trace = np.vstack([state.trace, row])
        self.progress("training", step + 1, total, self.problem.in_words(row[0]))
        if (danger := self.hardship.danger(sample)).any():
            gradient = gradient / 2 + danger * (np.linalg.norm(gradient) or 1.0)
        if not math.isfinite(value + gradient.sum()) or (sample.lost and not danger.any()):
            state.x = self._as_trained((state.x + self.problem.space.clip(state.best)) / 2)
            state.skipped += 1
            return

        def merit(x: Point) -> tuple[float, Point]:
            trial = self._sample(x, step)
            return (math.inf, 0 * x) if trial.lost > sample.lost else self._slope(trial)

        state.x = self.stepper(step, state.x, value, gradient, merit)
        self._merit = self._merit.updated(sample.figures, _MULTIPLIER_RATE)

    def _as_trained(self, x: Point) -> Point:
        """Within bounds, and with the safeguards that training has now."""
        count = self.judge.parameters.trained
        return self.problem.space.clip(np.r_[x[:count], self.state.x[count:]])

    def _judged(self, x: Point) -> tuple[Candidate, Verdict]:
        count = self.judge.draws(self.scale)
        verdict = self.judge.simulated(x, self._seed, count)
        self.hardship.has_failed |= any(verdict.failures.values())
        miss, objective = verdict.rank
        miss += self.hardship.failures(x, count) + (not self.judge.has_centre)
        return Candidate(miss, objective, x), verdict

    def _base_rank(self) -> tuple[float, float]:
        base = self._judged(self.base)[0]
        margins = self.judge.margin_checks(self.base, self._seed, 1)
        return base.miss + sum(not check.met for check in margins), base.objective

    def _review(self) -> None:
        state = self.state
        state.x = self.judge.fenced(state.x, self._seed, self.scale)
        now, verdict = self._judged(state.x)
        if self.hardship.has_failed and not len(self.hardship.draws):
            state.rank = max(tuple(state.rank), self._judged(state.best)[0][:2])
        self.hardship.watch(state.x, self.judge.draws(self.scale))
        # A point outside the limits that is cheaper than the best may yet be brought inside.
        is_best = now[:2] < tuple(state.rank)
        is_cheaper = now.objective < state.rank[1]
        state.stale = 0 if is_best or is_cheaper else state.stale + 1
        state.last_rank = now[:2]
        if is_best:
            state.best = state.x
            state.rank = now[:2]
        self._calibrate(verdict)

    def _calibrate(self, verdict: Verdict) -> None:
        """On the same draws, so that the ratio of exact to smoothed holds no sampling noise."""
        self._merit = self.judge.calibrated(self._merit, verdict, self._smoothed(self.state.x))

    def _smoothed(self, x: Point) -> Float[np.ndarray, "scenarios goals"]:
        """The figures on the calibration draws."""
        count = self.judge.draws(self.scale)
        return self.problem.sample(x, float(self.state.width), self._seed, count).figures

    def _restored(self, last: Candidate, judged: Callable[[Point], Candidate]) -> Candidate:
        """Newton's steps onto the limits, from a law that ended a little outside them."""
        for attempt in range(_RESTORATIONS):
            if not 0 < last.miss < _SLACK:
                break
            excess = self._merit.excesses(self._smoothed(last.x))[0]
            sample = self._sample(last.x, len(self.state.trace) + attempt)
            slopes = (excess > 0) * self._merit.excesses(sample.figures)[1]
            uphill = self.problem.pull_back(sample, np.c_[np.zeros(len(slopes)), slopes])
            if sample.lost or not 0 < uphill @ uphill < math.inf:
                break
            # The noise in a gradient lengthens it, so that a plain step would fall short.
            reach = (1.2 + attempt / 2) * (np.maximum(excess, 0).sum() + _ROOM)
            last = best_of(last, judged(last.x - reach * uphill / (uphill @ uphill)))
        return last

    def _retreated(self, last: Candidate, judged: Callable[[Point], Candidate]) -> Candidate:
        """Descent hovers at the edge of failure, so it may end on the wrong side."""
        if last.miss < 1 or not self.hardship.has_failed:  # each lost run counts as one
            return last
        danger = self.hardship.danger(self._sample(last.x, len(self.state.trace)))
        for reach in _RETREATS if danger.any() else ():
            if (safer := judged(last.x - reach * danger)).miss < 1:
                return safer
        return last

    def _handed_over(self) -> Candidate:
        state = self.state
        best = Candidate(state.rank[0], state.rank[1], state.best)
        last = Candidate(state.last_rank[0], state.last_rank[1], state.x)

        def judged(x: Point) -> Candidate:
            return self._judged(self.judge.fenced(self._as_trained(x), self._seed, self.scale))[0]

        if best.miss or last.objective < best.objective:
            last = self._retreated(last, judged)
            best = best_of(best, self._restored(last, judged))
        inside = best._replace(x=self.problem.space.clip(best.x))
        if (between := towards(inside, last, judged)) is not inside:
            best = between
        state.best = best.x
        state.rank = best[:2]
        count = self.judge.draws(self.scale, True)
        return best._replace(x=self.judge.guarded(best.x, self._seed, count))
