"""Each paper's gains beside tuned ones: `python -m tuning.papers`.

A study that is already in results/studies/ is read rather than run again.
"""

import subprocess
import sys
from pathlib import Path

from jaxsk.core.text import Table, number
from jaxsk.io.store.results import read_result

STUDIES = {
    "zhu": "adrc",
    "narula": "ausmc",
    "he": "sdre",
    "cai": "adrc-smc",
    "akiyama": "regulator",
}
METRICS = ("delta_v_m_s", "mean_error_km", "peak_acceleration_m_s2", "chatter_m_s2")


def row(name: str, controller: str) -> list[str]:
    """Where a study has several scenarios, each figure is the worst of them."""
    folder = Path("results", "studies", name)
    if not (folder / "result.json").exists():
        scenario = Path(__file__).parent / "scenarios" / f"{name}.toml"
        words = ["tune", str(scenario), "--controller", controller, "--out", str(folder)]
        subprocess.run([sys.executable, "-m", "jaxsk", *words], stdout=sys.stderr, check=False)
    summary = read_result(folder)["summary"]
    pairs = [summary, *summary["other_scenarios"]]

    def change(metric: str) -> str:
        worst = (
            max(pair[side]["metrics"][metric]["mean"] for pair in pairs)
            for side in ("before", "after")
        )
        return " -> ".join(map(number, worst))

    return [name, *map(change, METRICS), "met" if summary["feasible"] else "MISSED"]


if __name__ == "__main__":
    rows = [row(*study) for study in STUDIES.items()]
    print(Table("The paper's gains -> tuned gains", ["paper", *METRICS, "limits"], rows).text())
