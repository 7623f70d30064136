"""Hill beside the Earth orbit model, and what references cost: `python -m experiments.hill`.

The leader starts on a circle at 550 km and 97.6 degrees.
"""

import math

import jax
import numpy as np

import jaxsk
from jaxsk.core.text import Table, as_text

LEADER = jaxsk.Leader(550e3, math.radians(97.6))
HOURS = 8
J2 = [jaxsk.DifferentialJ2(LEADER.inclination)]
HOLDING = jaxsk.OutputRegulation(q=[1e-4] * 3 + [2e-2] * 3, about="start")
COASTING = jaxsk.LinearADRC(controller_bandwidth=0.0, observer_bandwidth=0.0)


def fuel(system: jaxsk.AbstractDynamics, reference: object, **parts: object) -> str:
    run = jaxsk.Run(3600.0 * HOURS, sample_time=1.0)
    result = jaxsk.simulate(jaxsk.Scenario(system, reference, HOLDING, run, **parts))
    return f"{result.metrics['delta_v_m_s']:.3g}"


def coast(system: jaxsk.AbstractDynamics, state: np.ndarray, **parts: object) -> jax.Array:
    run = jaxsk.Run(10 * LEADER.period, step=5.0)
    start = jaxsk.Injection(state=state)
    scenario = jaxsk.Scenario(system, jaxsk.FixedPoint(), COASTING, run, injection=start, **parts)
    return 1e3 * jaxsk.simulate(scenario, history=True).history.position_km


def main() -> None:
    earth = jaxsk.earth_orbit(LEADER, 10 * LEADER.period)
    hill = jaxsk.Hill(550e3)
    point = jaxsk.FixedPoint([0, 500.0, 0])
    rows = []
    start = jaxsk.projected_circle(earth, 500.0, natural=True)(0.0).state
    true = coast(earth, start)
    for name, forces in (("hill", []), ("hill with differential-j2", J2)):
        misses = np.linalg.norm(coast(hill, start, disturbances=forces) - true, axis=1)
        figures = (f"{misses[: len(misses) * orbits // 10].max():.3g}" for orbits in (1, 10))
        rows.append([name, fuel(hill, point, disturbances=forces), *figures])
    header = ["model", f"hold for {HOURS} h, m/s", "coast's error in 1 orbit, m", "in 10"]
    models = Table("Models", header, [*rows, ["earth-orbit", fuel(earth, point), "", ""]])
    references = {
        "relative-elements, along the track": jaxsk.relative_elements(earth, 500.0),
        "projected-circle": jaxsk.projected_circle(earth, 500.0),
        "projected-circle, phase 90 deg": jaxsk.projected_circle(earth, 500.0, math.pi / 2),
        "projected-circle, natural": jaxsk.projected_circle(earth, 500.0, natural=True),
    }
    rows = [[name, fuel(earth, reference)] for name, reference in references.items()]
    print(as_text([models, Table("References of 500 m", ["", f"{HOURS} h, m/s"], rows)]))


if __name__ == "__main__":
    main()
