"""What each classical law costs on a scenario: `python -m tuning.rivals SCENARIO [KIND ...]`.

Each is tuned from its kind alone under the scenario's limits, and run on the same 1,000 draws.
One that needs a velocity which the sensor does not give gets a Kalman filter, tuned with it.
SDRE is left out unless it is named: at errors of kilometres it is LQR, and far slower.
"""

import sys
from typing import Any

import jaxsk
from jaxsk.io.config.goals import tune_arguments
from jaxsk.io.config.scenarios import ScenarioFile

KINDS = (
    "lqg lqr observer-lqr linear-adrc nonlinear-adrc pid sliding-mode super-twisting "
    "output-regulation"
).split()


def tuned(source: str, kind: str, **more: Any) -> str:
    settings = {"controllers.rival": {"kind": kind}} | more
    try:
        found = jaxsk.tune(**tune_arguments(ScenarioFile.open(source, "rival", None, settings)))
    except jaxsk.InputError as error:
        if error.key == "sensor.velocity_noise" and not more:
            return f"with a filter, {tuned(source, kind, navigation={'kind': 'kalman'})}"
        return f"does not apply ({error})"
    summary = jaxsk.evaluate(found.scenario, 1000, seed=2026).summary()
    if summary["failed"] == summary["runs"]:
        return "every run fails"
    fuel, error, peak = map(
        summary["metrics"].get, ("delta_v_m_s", "mean_error_km", "peak_thrust_n")
    )
    thrust = f"{1e3 * peak['p95']:.2f} mN (p95), " if peak else ""
    return (
        f"{fuel['mean']:.4g} m/s, {error['mean']:.3g} km, {thrust}"
        f"{summary['failed']} fail, limits {'met' if found.feasible else 'NOT met'}"
    )


if __name__ == "__main__":
    for kind in sys.argv[2:] or KINDS:
        print(f"{kind}: {tuned(sys.argv[1], kind)}", flush=True)
