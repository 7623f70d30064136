"""The fuel floor of a slot, and the time that its runs take: `python -m experiments.earth`."""

import numpy as np

import jaxsk

BOXES_DEG = (0.05, 0.01)
YEARS = (1, 15)
RUNS = 256
ROUNDS = 3


def floors() -> None:
    settings = {"disturbances.0.reflectivity": 1.3, "spacecraft.windows": None}
    scenario = jaxsk.load("geo-electric", set=settings)
    for box in BOXES_DEG:
        limits = {"longitude_error": box, "latitude_error": box}
        ((radial, east, north),) = jaxsk.fuel_floor(scenario, limits, 1, per_axis=True)
        (at_once,) = jaxsk.fuel_floor(scenario, limits, 1)
        print(
            f"box {box}°: {north:.2f} north-south, {east:.2f} east-west, {abs(radial):.2f} radial; "
            f"{at_once:.2f} m/s with one thruster"
        )


def times() -> None:
    milliseconds = []
    for years in YEARS:
        scenario = jaxsk.load("geo-electric", set={"run.duration": f"{years} yr"})
        batches = [jaxsk.evaluate(scenario, RUNS) for _ in range(ROUNDS)]
        milliseconds.append(1e3 * min(batch.run_s for batch in batches) / RUNS)
        means = {name: np.mean(values) for name, values in batches[0].metrics.items()}
        print(
            f"{years} years: {milliseconds[-1]:.2f} ms a run, {batches[0].failed} failed, "
            f"{means['delta_v_m_s'] / years:.1f} m/s a year, longitude within "
            f"{means['longitude_error_deg']:.3f}° and latitude within "
            f"{means['latitude_error_deg']:.3f}°"
        )
    print(f"the longer takes {milliseconds[1] / milliseconds[0]:.1f} times as long")


if __name__ == "__main__":
    floors()
    times()
