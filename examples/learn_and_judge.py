# %% [markdown]
# # Learn a self-tuning law, and judge it fairly
#
# A satellite holds its place beside another, but its sensor's noise is known only to a factor of
# ten. A small network scales the ADRC's bandwidths from what the law sees on board. Is that
# better than the best fixed gains, and better than LQG?

# %%
from pathlib import Path

import jaxsk

folder = Path("results/learn-and-judge")
folder.mkdir(parents=True, exist_ok=True)

noise = jaxsk.LogUniform("2 mm", "20 mm")
scenario = jaxsk.load("hill-hold").replace(sensor=jaxsk.Sensor(noise)).with_run(duration="30 min")

# %% [markdown]
# A fair test gives every law the same limits, and tunes the rivals as hard as the learned law.
# A limit on peak thrust keeps the network from buying its saving with it. `stable` asks that the
# loop be stable at every gain that the network picks.

# %%
limits = [jaxsk.Limit("mean_error", "5 cm"), jaxsk.Limit("peak_thrust", "3 mN", over="p95")]
learning = jaxsk.learn(
    scenario,
    "delta_v",
    limits,
    inputs=["error", "innovation", "noise", "time"],
    baselines={"LQG": jaxsk.propose(jaxsk.LQG, scenario)},
    steps=100,
    stable=True,
)
print(learning)
jaxsk.plot(learning).savefig(folder / "schedule.png")
jaxsk.save_gains(folder / "learned.toml", learning.scenario)

# %% [markdown]
# The comparison has three conditions that training never saw. Read the losses as well as the
# wins, and check that each rival met the limits.

# %%
print(learning.to_pandas().round(4).to_string())
print({name: tuning.feasible for name, tuning in learning.baselines.items()})

# %% [markdown]
# Add a condition of your own: here, noise beyond the range of training. With the same seed each
# law meets the same draws, so the difference is paired and its interval is narrow.

# %%
noisier = jaxsk.Sensor("40 mm")
learned = jaxsk.evaluate(learning.scenario.replace(sensor=noisier), 1000, seed=1)
for name, tuning in learning.baselines.items():
    rival = jaxsk.evaluate(tuning.scenario.replace(sensor=noisier), 1000, seed=1)
    low, high = learned.minus(rival)["metrics"]["delta_v_m_s"]["mean_ci95"]
    print(f"Learned minus {name}: {low:+.4f} to {high:+.4f} m/s; {learned.failed} runs lost")

# %% [markdown]
# One training seed is one sample. Before you publish a saving, repeat this with `seed=1` and
# `seed=2`, and report all three.
