"""Keeping a learned law clear of failures that are too rare for its training draws to show.

Once any run has been lost, a law must also survive the calibration draws with their normal spreads
widened, as in `tune`. Training is pushed back by the first of those to fail, widened further.
"""

import numpy as np
from jaxtyping import Int

from jaxsk.analysis.checks import FINER
from jaxsk.simulation.metrics import Status
from jaxsk.tuner.batch import Batch, Draws, Simulated
from jaxsk.tuner.problem import Sample
from jaxsk.tuner.space import Point
from jaxsk.tuner.validation import Validator

#: The metric whose gradient leads away from a divergence.
ESCAPE = "final_error_km"
#: How much wider the normal spreads are made: to pass, and with room to spare in training.
_REQUIRED = 1.25
_TRAINED = 1.4
#: These are simulated again at every step, so only the newest are kept.
_MOST_DRAWS = 32


class Hardship:
    """`draws` are those that training watches. The law that it starts from may excuse some.

    They run over each scenario's longest horizon, since a law may merely outlast the usual one.
    """

    def __init__(self, validator: Validator, start: Point, seed: int) -> None:
        self._problem = validator.problem
        self._start = start
        self._seed = seed
        longest = {c.case: c.batch for c in validator.conditions if c.name != FINER}
        self._batches = list(longest.values())
        self.draws: Int[np.ndarray, " draws"] = np.zeros(0, int)
        self.has_failed = False
        self._excused: dict[int, Int[np.ndarray, " lost"]] = {}

    def _lost(self, x: Point, count: int, widening: float) -> Int[np.ndarray, " lost"]:
        """The earliest failure first."""
        lost: list[int] = []
        for batch in self._batches:
            lost += batch.simulate(x, 0.0, batch.draws(self._seed, count), widening).failures
        return np.array(lost, int)

    def _newly_lost(self, x: Point, count: int, widening: float) -> Int[np.ndarray, " lost"]:
        """What is excused in training is not required either, or nothing would lead a law to it."""
        if count not in self._excused:
            lost = [self._lost(self._start, count, each) for each in (_REQUIRED, _TRAINED)]
            self._excused[count] = np.concatenate(lost)
        newly = self._lost(x, count, widening)
        return newly[~np.isin(newly, self._excused[count])]

    def failures(self, x: Point, count: int) -> int:
        return len(self._newly_lost(x, count, _REQUIRED)) if self.has_failed else 0

    def watch(self, x: Point, count: int) -> None:
        if self.has_failed:
            newest = self._newly_lost(x, count, _TRAINED)[: _MOST_DRAWS // 2]
            self.draws = np.array(list(dict.fromkeys([*newest, *self.draws]))[:_MOST_DRAWS], int)

    def danger(self, sample: Sample) -> Point:
        """The direction in which the runs that diverge, of this sample or watched, do so sooner."""
        self.has_failed |= sample.lost
        total = np.zeros(len(sample.x))
        each = zip(self._problem.batches, sample.draws, sample.simulated, strict=True)
        for batch, draws, simulated in each:
            total += self._slope(batch, sample, draws, simulated, 1.0)
        watched = Draws(self._seed, self.draws)
        for batch in self._batches if len(self.draws) else ():
            simulated = batch.simulate(sample.x, sample.width, watched, _TRAINED)
            total += self._slope(batch, sample, watched, simulated, _TRAINED)
        return total / (np.linalg.norm(total) or 1.0)

    def _slope(
        self, batch: Batch, sample: Sample, draws: Draws, simulated: Simulated, widening: float
    ) -> Point:
        weights = np.zeros_like(simulated.values)
        column = self._problem.metrics.index(ESCAPE)
        weights[simulated.results.status == Status.DIVERGED, column] = 1.0
        slope = batch.pull_back(sample.x, sample.width, draws, weights, widening)
        return slope / (np.linalg.norm(slope) or 1.0)
