# %% [markdown]
# # Tune a spacecraft's controller, and export it
#
# A 14 kg cubesat with an ion thruster keeps a halo orbit about Earth-Moon L2. We compare three
# laws under the same limits, check the winner's loop, and write it as C.

# %%
from pathlib import Path

import control
import numpy as np

import jaxsk

folder = Path("results/tune-and-export")
folder.mkdir(parents=True, exist_ok=True)

system = jaxsk.CR3BP.named("earth-moon")
halo = jaxsk.find_orbit(system, "halo", "L2", "south", amplitude="13000 km")
scenario = jaxsk.Scenario(
    system,
    halo.reference(),
    jaxsk.LinearADRC(controller_bandwidth="2 rad/d", observer_bandwidth="8 rad/d"),
    jaxsk.Run("4 periods", sample_time="30 min", score_from="5 d"),
    spacecraft=jaxsk.Thrusters(
        mass="14 kg",
        max_thrust="1.1 mN",
        limit_on="norm",
        magnitude_error="2 %",
        pointing_error="1 deg",
        specific_impulse="2100 s",
    ),
    sensor=jaxsk.Sensor(position_noise="300 m"),
    injection=jaxsk.Injection(jaxsk.Normal(0, "5 km"), jaxsk.Normal(0, "5 cm/s")),
    disturbances=[jaxsk.SolarPressure(jaxsk.Normal("1e-7 m/s^2", "20 %"))],
)

# %% [markdown]
# Each law proposes its own starting gains. The cheapest gains are often barely stable, so the
# limits include a disk margin. One of 0.67 guarantees 6 dB of gain margin and 37 degrees of phase.

# %%
kinds = {"PID": jaxsk.PID, "ADRC": jaxsk.LinearADRC, "super-twisting": jaxsk.SuperTwisting}
laws = {name: scenario.replace(law=jaxsk.propose(kind, scenario)) for name, kind in kinds.items()}
limits = [jaxsk.Limit("mean_error", "2 km"), jaxsk.Limit("disk_margin", 0.67)]
ranking = jaxsk.tune_all(laws, "delta_v", limits)
print(ranking, ranking.best, sep="\n\n")
assert ranking.best.feasible, "no law meets the limits"
tuned = ranking.best.scenario
jaxsk.plot(ranking.best).savefig(folder / "tuning.png")

# %% [markdown]
# The margins follow the loop along the orbit. python-control gets it frozen at one point.

# %%
print(jaxsk.margins(tuned))
poles = control.feedback(jaxsk.linearize(tuned), np.eye(3)).poles()
print(f"Largest closed-loop pole at the start: {np.abs(poles).max():.4f}")

# %% [markdown]
# The gains file is the record to keep. The C is compiled and checked against a simulated run.

# %%
jaxsk.save_gains(folder / "gains.toml", tuned)
print(jaxsk.export_law(tuned, folder, to="c", name="keeper", overwrite=True))
