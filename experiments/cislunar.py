"""Three laws tuned on three cislunar orbits, beside published figures.

    python -m experiments.cislunar FOLDER [ORBIT ...]

Each tune is left in FOLDER, where an interrupted study resumes. Its gains are then flown on 1,000
new draws. The published figures are those of the optimal sliding mode in International Journal of
Aerospace Engineering 2022, article 5518728. Its laws keep no margin, so neither do these.
"""

import subprocess
import sys
from pathlib import Path

import jaxsk
from jaxsk.core.text import Table

#: The share of runs that succeed, m/s a year, and the mean error in km.
PUBLISHED = {"dro": (1.0, 0.7844, 1.60), "halo": (1.0, 1.7722, 1.41), "nrho": (0.99, 26.1684, 2.28)}
LAWS = ("lqg", "adrc", "sliding-mode")
RUNS = 1000
SEED = 2022
YEARS = 2
#: The built-in scenarios have LQG. These add the other laws, and the faster sampling they need.
SCENARIOS = Path(__file__).parent / "scenarios"


def row(orbit: str, law: str, folder: Path) -> list[str]:
    source = f"cislunar-{orbit}" if law == "lqg" else SCENARIOS / f"cislunar-{orbit}.toml"
    out = folder / f"{orbit}-{law}"
    if not (out / "result.json").exists():
        command = [sys.executable, "-m", "jaxsk", "tune", source, "--controller", law, "--out", out]
        command += [f"--set=tune.limits.{name}=none" for name in ("gain_margin", "phase_margin")]
        if subprocess.run(command, stdout=sys.stderr, check=False).returncode > 1:
            sys.exit(f"the tune of {law} on {source} did not end")
    runs = jaxsk.evaluate(jaxsk.load(source, gains=out / "gains.toml"), RUNS, SEED)
    means = {metric: figures["mean"] for metric, figures in runs.summary()["metrics"].items()}
    fuels = (means[metric] / YEARS for metric in ("delta_v_m_s", "scored_delta_v_m_s"))
    return [orbit, law, str(runs.failed), *(f"{x:.3g}" for x in (*fuels, means["mean_error_km"]))]


def main(folder: str, *orbits: str) -> None:
    rows = []
    for orbit in orbits or PUBLISHED:
        success, fuel, error = PUBLISHED[orbit]
        rows += [row(orbit, law, Path(folder)) for law in LAWS]
        rows.append(
            [orbit, "published", f"{RUNS * (1 - success):.0f}", f"{fuel:.3g}", "", f"{error}"]
        )
    header = ["orbit", "law", f"failed of {RUNS}", "m/s a year", "after day 30", "mean error, km"]
    print(Table("Two years of low thrust", header, rows).text())


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
