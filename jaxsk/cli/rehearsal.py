"""Compiling what describes a tuned loop into the cache, while the search is still under way."""

import os

from jaxsk.analysis.floor import DRAWS, linearised_draws
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.compiler import kept
from jaxsk.io.config.goals import tune_arguments
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.report.traces import trace_of
from jaxsk.simulation.batches import simulate_case
from jaxsk.simulation.simulate import thinning
from jaxsk.tuner.space import Space, gain_blocks

#: Linux's greatest niceness, so that the search keeps the cores that it can use.
_LOWEST_PRIORITY = 19


def rehearse(file: ScenarioFile) -> None:
    """The starting gains serve, since a program depends only on the shapes of its gains."""
    os.nice(_LOWEST_PRIORITY)
    options = tune_arguments(file)
    blocks = gain_blocks(file.scenario, *map(options.get, ("free", "bounds", "share_axes")))
    space = Space(tuple(blocks))
    scenario = space.apply(file.scenario, space.start)
    LoopModel.of(scenario, Frames.of(scenario))
    if not kept.missed:  # then an earlier command has left the others too
        return
    trace_of(scenario, simulate_case(scenario, 0, 0, {}, thinning(scenario)))
    linearised_draws(scenario, DRAWS, 0)
