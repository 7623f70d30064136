"""The ephemeris model against JWST as flown: `python -m experiments.jwst HORIZONS_TABLE`.

The table is a geometric Horizons vector table of target -170 that covers 2022-02 to 2023-03.
"""

import sys
from pathlib import Path
from typing import Any

import jaxsk

PRESSURE = 2e-7  # m/s^2: about 160 m^2 of sunshield on 6,200 kg


def _load(table: Path, epoch: str, days: int, pressure: float) -> jaxsk.Scenario:
    settings = {
        "system": {"model": "ephemeris", "epoch": epoch},
        "reference": {"file": str(table)},
        "run": {"duration": f"{days} d", "sample_time": "1 h"},
        "disturbances.0.acceleration": f"{pressure} m/s^2",
        "injection": None,
        "sensor": None,
        "controllers": {
            "lqr": {
                "kind": "output-regulation",
                "q": [1e6] * 3 + [1e3] * 3,
                "solar_pressure": f"{pressure} m/s^2",
            }
        },
    }
    return jaxsk.load("halo-l1", set=settings)


def coasting_miss(table: Path, epoch: str, pressure: float) -> float:
    """In km, after 14 days from the table's own state."""
    scenario = _load(table, epoch, 14, pressure)
    idle = scenario.replace(law=jaxsk.LinearADRC(controller_bandwidth=0, observer_bandwidth=0))
    return float(jaxsk.simulate(idle).metrics["final_error_km"])


def tracking(table: Path) -> Any:
    return jaxsk.simulate(_load(table, "2022-02-15", 365, PRESSURE))


if __name__ == "__main__":
    path = Path(sys.argv[1])
    print("from        miss after 14 d, km: gravity alone, with solar pressure")
    for start in (f"2022-{month:02}-01" for month in range(3, 13)):
        print(start, *(f"{coasting_miss(path, start, p):8.1f}" for p in (0.0, PRESSURE)))
    print(tracking(path))
