"""Learning a self-tuning law through the simulator."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import optax

from jaxsk.analysis.goals import Goal, Limit, Limits, Metric, usual_limits
from jaxsk.compiler.placement import takes_device
from jaxsk.control.base import AbstractLaw
from jaxsk.control.scheduled import Scheduled
from jaxsk.control.schedules import SCHEDULES
from jaxsk.core.errors import InputError, suggests_keywords, unknown
from jaxsk.core.hooks import Progress, Store, Within, silent
from jaxsk.core.identity import tie
from jaxsk.core.physical import Physical
from jaxsk.learning import comparison, wiring
from jaxsk.learning.course import Course, absolute
from jaxsk.learning.learned import Learning
from jaxsk.learning.stepping import is_optimizer
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.learning import BASE, LEARNED
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.settings import (
    LearnSettings,
    TuneSettings,
    derived_seeds,
    read_settings,
    settings_among,
)
from jaxsk.tuner.space import gain_blocks
from jaxsk.tuner.tune import tune
from jaxsk.tuner.tuner import with_first_law


@suggests_keywords
@takes_device
def learn(
    scenario: Scenario | Sequence[Scenario],
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    schedule: str | Callable[..., Any] = "mlp",
    baselines: Mapping[str, AbstractLaw] | None = None,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    gains: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    factor_range: tuple[float, float] = (0.05, 20.0),
    steps: int = 200,
    learning_rate: float = 0.04,
    gradient_clip: float = 1.0,
    truncate: Physical | None = None,
    validate_every: int = 10,
    patience: int = 10,
    test_draws: int = 1000,
    compare: bool = True,
    per_axis: Sequence[str] | None = None,
    residual: float | None = None,
    stable: bool = False,
    margins_over: str = "visited",
    guard: bool = False,
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[Physical]] | None = None,
    share_axes: bool | None = None,
    search: str = "global",
    optimizer: str | optax.GradientTransformation = "sqp",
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
) -> Learning:
    """Train a self-tuning law: a network that scales the law's gains at every sample.

    The fixed gains are tuned first, and the network starts there. It is trained by gradients
    through the simulator on new draws at every step, and validated as a tune is. The options are
    the keys of `[learn]` and `[tune]`.

    Args:
        scenario: as for `tune`. If its law is already `Scheduled`, training goes on from it.
        minimize, over, seed, progress, store, device: as for `tune`.
        limits: as for `tune`. Relative ones refer to the scenario's own gains.
        schedule: `rule`, `mlp` or `recurrent`; any Equinox module that takes the vector of inputs;
            or what makes one when it is called as `cls(inputs, outputs, key)`.
        baselines: other laws to tune and compare with, by name. By default an LQG law.
        gains: which to scale, of the law or as `navigation.NAME`; by default the tuned ones that
            need no redesign.
        inputs: the signals that the network reads, such as `innovation` and `time`; by default all
            that vary.
        factor_range: the least and the greatest factor on a gain.
        steps: of the optimiser.
        learning_rate: Adam's highest, which then decays along a cosine.
        gradient_clip: the largest norm of a gradient.
        truncate: a time, after which gradients through the state are cut; by default never.
        validate_every: steps between reviews of progress, each of which saves a checkpoint.
        patience: reviews without progress before training stops.
        test_draws: unseen runs for the verdict and the comparison.
        compare: whether to compare the result with the fixed gains and the baselines.
        per_axis: the gains that get a factor for each axis.
        residual: the bound on a learned addition to the command, as a multiple of the base law's
            mean command; by default there is none.
        stable: whether the loop must be stable when frozen at any of the gains.
        margins_over: where margins must hold: at the `visited` gains, or over the whole `range`.
        guard: whether to fall back to the fixed gains when an input leaves its range in training.
        optimizer: any optax optimiser, which trains in place of Adam; or a name, as for `tune`.
        free, bounds, share_axes, search, mode, iterations, starts: as for `tune`.
        draws, validation_draws, validation_horizon, validation_budget: as for `tune`.
        smoothing, confidence, history: as for `tune`.
        reference_within, reference_order: refused, since learning keeps the reference fixed.

    Returns:
        A `Learning`. Its `scenario` has the learned law, and it prints the comparison.

    Example:
        >>> scenario, limits = jaxsk.load("hill-hold"), {"mean_error": "5 cm"}
        >>> learning = jaxsk.learn(scenario, limits=limits, steps=4, compare=False)
        >>> learning.scenario.law.gains
        ('controller_bandwidth', 'observer_bandwidth')
    """
    settings = settings_among(locals(), TuneSettings, LearnSettings)
    descent = settings.pop("optimizer") if is_optimizer(optimizer) else None
    scenarios = with_first_law(scenario)
    tuning = read_settings(TuneSettings, settings, scenarios[0])
    options = read_settings(LearnSettings, settings, scenarios[0])
    limits = usual_limits(minimize, limits)
    job = {"minimize": minimize, "over": over, "limits": limits, "seed": seed}
    tie(store, scenario=scenario, schedule=schedule, baselines=baselines, learn=options, **job)
    if isinstance(schedule, str) and schedule not in SCHEDULES:
        raise unknown("schedule", schedule, SCHEDULES, "learn.schedule")
    if tuning.reference_within is not None:
        remedy = "learning keeps the reference fixed; tune it first and pass its gains"
        raise InputError(remedy, "tune.reference_within")
    own_store = Within(store, "learn")
    law = given = scenarios[0].law
    seeds = {"seed": seed} | derived_seeds(seed, "training", "calibration", "test", "weights")
    is_older = "first_moment" in (own_store.load("training") or ())
    if not isinstance(law, Scheduled):
        build = SCHEDULES[schedule] if isinstance(schedule, str) else schedule
        law = wiring.wire(scenarios[0], build, options, seeds["weights"], is_older)

    def tuned(name: str, law: AbstractLaw, limits: Sequence[Limit], **changes: Any) -> Tuning:
        run = functools.partial(tune, over=over, seed=seed, progress=progress)
        simulated = [each.replace(law=law) for each in scenarios]
        return run(simulated, minimize, limits, store=Within(store, name), **vars(tuning) | changes)

    fixed = tuned("fixed", given.unscheduled, limits)
    # A navigator and a reference are tuned along with the fixed gains, and then stay as they are.
    others_gains = {n: gain.value for n, gain in fixed.scenario.gains.items() if "." in n}
    scenarios = [each.with_gains(**others_gains) for each in scenarios]
    is_new = not isinstance(given, Scheduled)
    law = law.replace(law=fixed.scenario.law) if is_new else law
    progress("compiling", 0, None)
    simulated = [each.replace(law=law) for each in scenarios]
    objective = Goal(minimize, over)
    course = Course(objective, limits, fixed, tuning, options, seeds, is_new, not is_older)
    trained = course.run(simulated, descent, progress, own_store)
    rivals = {BASE: fixed}
    if not options.compare:
        return Learning(trained.tuning, rivals, {}, *trained[1:])

    first = scenarios[0]
    after = trained.tuning.after
    others = baselines
    if others is None:
        others = comparison.usual_baselines(fixed.scenario, seeds["test"])
    numbers = [absolute(limit, fixed) for limit in limits]
    for index, (name, other) in enumerate(others.items()):
        own = _own_gains(first.replace(law=other), tuning) if others_gains else None
        rivals[f"tuned {name}"] = tuned(f"baseline-{index}", other, numbers, free=own, bounds={})
    laws = {LEARNED: after.scenario.law, "as given": given}
    laws |= {name: found.scenario.law for name, found in rivals.items()}
    goals = comparison.shown_goals([objective, *(x.goal for x in limits)], after.metrics)
    table = comparison.compare(first, laws, goals, options.test_draws, after.seed, progress)
    return Learning(trained.tuning, rivals, table, *trained[1:])


def _own_gains(scenario: Scenario, tuning: TuneSettings) -> list[str]:
    blocks = gain_blocks(scenario, share_axes=tuning.share_axes)
    return [block.name for block in blocks if block.path.startswith("law.")]
