"""`j2-formation` in jaxsk and in Basilisk: `python -m experiments.basilisk [GAINS]`.

It sweeps the gain of Basilisk's example, then flies tuned gains in Basilisk's own controller and as
our exported C. Without a gains file it tunes first, with the loop's gain in doubt by 1 %. The exit
status is 1 if the simulators differ by more than 2 % at K = 1e6 or 3 % on the tuned gains, or if
those cost more than any K of the sweep or end further off than K = 1e6.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxsk
from experiments.basilisk import pair
from experiments.basilisk.c_law import CLaw
from jaxsk.core.text import Table

SWEEP = (1e7, 5e6, 2e6, 1e6, 5e5, 3e5)
DIFFERENCES = np.array([0, 0, 0, 3e-4, 2e-4, 1e-4])
MASS = 500.0
STEP = 15.0


def both(scenario: jaxsk.Scenario, controller: pair.Controller | None = None) -> list[float]:
    """jaxsk's fuel, and Basilisk's with its final element error. By default, its own law flies."""
    controller = controller or pair.own_law(np.asarray(scenario.law.k), DIFFERENCES)
    flight = pair.fly(pair.example_states(), scenario.run.duration, STEP, controller, MASS)
    predicted = float(jaxsk.simulate(scenario).metrics["delta_v_m_s"])
    return [predicted, flight.delta_v(MASS), pair.element_error(flight, DIFFERENCES)]


def as_c(scenario: jaxsk.Scenario, folder: Path) -> pair.Controller:
    jaxsk.export_law(scenario, folder)
    return pair.exported_law(CLaw(folder), MASS, STEP)


def tuned_with_doubt(scenario: jaxsk.Scenario) -> jaxsk.Scenario:
    """Tuned on the exact case, the follower drifts into place, which another simulator misses."""
    doubtful = scenario.replace(law=scenario.law.replace(mass=jaxsk.Normal(MASS, MASS / 100)))
    found = jaxsk.tune(
        doubtful, "delta_v_m_s", {"max_error_km": 1e-3}, draws=8, validation_draws=64
    )
    print(found, file=sys.stderr)
    return scenario.with_gains(k=found.scenario.law.k)


def main(gains: str | None = None) -> int:
    shipped = jaxsk.load("j2-formation")
    found = {f"K = {k:.0e}": both(shipped.with_gains(k=np.full(6, k))) for k in SWEEP}
    tuned = jaxsk.load("j2-formation", gains=gains) if gains else tuned_with_doubt(shipped)
    with tempfile.TemporaryDirectory() as folder:
        ours = {"tuned": both(tuned), "tuned, as our C": both(tuned, as_c(tuned, Path(folder)))}
    rows = [
        [name, f"{predicted:.3f}", f"{flown:.3f}", f"{flown / predicted - 1:+.2%}", f"{error:.1e}"]
        for name, (predicted, flown, error) in (found | ours).items()
    ]
    header = ["gains", "jaxsk, m/s", "Basilisk, m/s", "difference", "final element error"]
    print(Table("Forty orbits", header, rows).text())
    print("tuned k:", ", ".join(f"{k:.4g}" for k in tuned.law.k))
    passes = abs(found["K = 1e+06"][0] / found["K = 1e+06"][1] - 1) < 0.02
    for predicted, flown, error in ours.values():
        passes &= abs(flown / predicted - 1) < 0.03 and error < found["K = 1e+06"][2]
        passes &= flown < min(fuel for _, fuel, _ in found.values())
    return int(not passes)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
