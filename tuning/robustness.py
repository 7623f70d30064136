"""Does the tuner hold up? `python -m tuning.robustness starts|seeds|limit-cycle`."""

import sys

import numpy as np

import jaxsk

FUEL = "delta_v_m_s"
ERROR = "mean_error_km"
LIMITS = {ERROR: 5.0}


def fresh(scenario: jaxsk.Scenario) -> dict:
    return jaxsk.evaluate(scenario, 1000, seed=2026).summary()["metrics"]


def starts() -> None:
    """Twenty starts on halo-l1, each bandwidth anywhere from 0.3 to 3000."""
    scenario = jaxsk.load("halo-l1")
    fuels = []
    for seed, (first, second) in enumerate(
        0.3 * 10 ** np.random.default_rng(0).uniform(0, 4, (20, 2))
    ):
        start = scenario.with_gains(controller_bandwidth=first, observer_bandwidth=second)
        found = jaxsk.tune(start, FUEL, LIMITS, seed=seed)
        fuels.append(fresh(found.scenario)[FUEL]["mean"] if found.feasible else np.inf)
        law = found.scenario.law
        kind = "stable" if jaxsk.margins(start).stable else "unstable"
        end = f"{law.controller_bandwidth:.3g}, {law.observer_bandwidth:.3g}"
        print(f"{first:8.3g}, {second:8.3g} ({kind}) -> {end}: {fuels[-1]:.4f} m/s", flush=True)
    good = np.sum(np.array(fuels) <= 1.05 * min(fuels))
    print(f"{good} of 20 are feasible and within 5 % of the best")


def seeds() -> None:
    """Ten seeds on halo-l1, each checked on 1,000 new draws."""
    for seed in range(10):
        found = jaxsk.tune(jaxsk.load("halo-l1"), FUEL, LIMITS, seed=seed)
        fuel, error = (figures["mean"] for figures in map(fresh(found.scenario).get, (FUEL, ERROR)))
        print(
            f"seed {seed}: feasible {found.feasible}, {fuel:.4f} m/s, {error:.3f} km",
            flush=True,
        )


def limit_cycle() -> None:
    """Two periods of zhu-isee3, from the gains as the paper prints them."""
    scenario = jaxsk.load("zhu-isee3", set={"run.duration": "2 periods"})
    print(
        jaxsk.tune(
            scenario.with_gains(filter_factor=1e-4, filter_slope=5e-4), FUEL, LIMITS, iterations=10
        )
    )


if __name__ == "__main__":
    {"starts": starts, "seeds": seeds, "limit-cycle": limit_cycle}[sys.argv[1]]()
