"""The manual's pictures: `python -m experiments.pictures [NAME ...]`."""

import sys
from pathlib import Path

import jaxsk
from jaxsk.simulation.simulate import history_stride

FOLDER = Path(__file__).parent.parent / "docs" / "pictures"
#: One built-in scenario for each kind of mission, with its gains as they are written.
MISSIONS = "halo-l1 electric-l2 jwst-like nrho cislunar-dro he-formation leo-formation cai-emff"


def draw(name: str) -> None:
    if name == "tuning":
        figure = jaxsk.plot(jaxsk.tune(jaxsk.load("halo-l1"), limits={"mean_error": "5 km"}))
    else:
        scenario = jaxsk.load(name)
        figure = jaxsk.plot(
            jaxsk.simulate(scenario, history=True, every=history_stride(scenario)), scenario
        )
    figure.savefig(FOLDER / f"{name}.png", dpi=90)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["tuning", *MISSIONS.split()]:
        draw(chosen)
