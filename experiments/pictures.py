"""The manual's pictures: `python -m experiments.pictures [NAME ...]`."""

import sys
from pathlib import Path

import jaxsk
from jaxsk.io.config.goals import tune_arguments
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.simulation.simulate import history_stride

FOLDER = Path(__file__).parent.parent / "docs" / "pictures"
#: One built-in scenario for each kind of mission, with its gains as they are written.
MISSIONS = (
    "halo-l1 electric-l2 jwst-like nrho cislunar-dro he-formation geo-electric leo-ground-track "
    "leo-formation cai-emff"
)


def draw(name: str) -> None:
    if name == "tuning":
        figure = jaxsk.plot(jaxsk.tune(jaxsk.load("halo-l1"), limits={"mean_error": "5 km"}))
    else:
        arguments = tune_arguments(ScenarioFile.open(name))
        scenario = jaxsk.load(name)
        result = jaxsk.simulate(scenario, history=True, every=history_stride(scenario))
        figure = jaxsk.plot(result, scenario, arguments["limits"])
    figure.savefig(FOLDER / f"{name}.png", dpi=90)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["tuning", *MISSIONS.split()]:
        draw(chosen)
