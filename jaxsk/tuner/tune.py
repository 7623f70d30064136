"""Tuning: the gains that minimise one metric within limits on others, validated on fresh draws."""

from collections.abc import Mapping, Sequence

from jaxsk.analysis.goals import Limits, Metric
from jaxsk.compiler.placement import takes_device
from jaxsk.core.errors import suggests_keywords
from jaxsk.core.hooks import NoStore, Progress, Store, silent
from jaxsk.core.physical import Physical
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.settings import TuneSettings, settings_among
from jaxsk.tuner.tuner import Tuner


@suggests_keywords
@takes_device
def tune(
    scenario: Scenario | Sequence[Scenario],
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[Physical]] | None = None,
    share_axes: bool | None = None,
    search: str = "global",
    optimizer: str = "sqp",
    mode: str = "auto",
    iterations: int = 25,
    starts: int = 1,
    draws: int = 64,
    validation_draws: int = 256,
    validation_horizon: float = 2.0,
    smoothing: float = 0.05,
    reference_within: Physical | None = None,
    reference_order: int = 12,
    history: bool = False,
    confidence: float = 0.95,
    validation_budget: int = 100_000,
) -> Tuning:
    """Find the gains that minimise one metric within limits on others, and validate them.

    It screens a Sobol sample of gains, runs sequential quadratic programming (SciPy's SLSQP) from
    the best, and validates the exact law on new draws, over a longer horizon and at half the step.
    The law's own gains are one start among several. The options are the keys of `[tune]`.

    Args:
        scenario: one, or several that all use the first one's law. The limits then hold in each,
            and the worst objective is minimised.
        minimize: a metric's name, or a differentiable function from a `Result` to a number.
        limits: `Limit` objects, or their values by metric, as `{"mean_error": "5 km"}`. That on
            a peak holds in 99 runs of 100, and the others on the mean. By default, fuel is
            minimised within the mean error of the starting gains.
        over: the objective's statistic over the runs: `mean`, `worst`, or such as `p95` or
            `cvar95`.
        seed: from which the training, calibration and validation seeds derive.
        progress: called as `progress(stage, done, total, note)`.
        store: a `Checkpoint`, with which the same call resumes after an interruption.
        device: `cpu`, `gpu`, or `auto` to send each batch where it would finish sooner.
        free: the names of the gains to vary; by default those that the law and navigator mark.
        bounds: `[low, high]` by gain, with units or in model units.
        share_axes: True for one value on all axes, False for one each; by default as each is given.
        search: `global`, or `local` to descend from the given gains alone.
        optimizer: `sqp`, `lbfgs` or `adam`, for the final descent.
        mode: gradients by `differences`, or by `forward` or `reverse` differentiation. `auto` takes
            differences for up to 24 parameters.
        iterations: of the optimiser, in each of up to eight stages.
        starts: the fewest local searches in each round of the global stage.
        draws: Monte Carlo runs for each gradient. A GPU takes more, if they cost it nothing.
        validation_draws: the fewest runs for each check.
        validation_horizon: the length of the longer check, as a multiple of the run's.
        smoothing: the first relative width over which limits and switches are rounded.
        reference_within: a length. If given, the reference is tuned too, within this distance.
        reference_order: the number of harmonics of a tuned reference.
        history: whether a metric function of your own gets the trajectory.
        confidence: with which each limit must be shown to hold, from 0.5 to 0.9999.
        validation_budget: the most runs that a check may take.

    Returns:
        A `Tuning`. Its `scenario` has the tuned gains, and `feasible` says whether every limit is
        met.

    Example:
        >>> tuning = jaxsk.tune(jaxsk.load("hill-hold"), limits={"mean_error": "5 cm"})
        >>> tuning.feasible, bool(tuning.value < tuning.before.metrics["delta_v_m_s"].mean())
        (True, True)
    """
    settings = settings_among(locals(), TuneSettings)
    tuner = Tuner.of(scenario, minimize, limits, over, seed, **settings)
    tuner.compile(progress)
    return tuner.finish(*tuner.search(tuner.validator, progress, store or NoStore()))[1]
