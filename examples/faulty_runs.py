# %% [markdown]
# # Evaluate 100,000 faulty runs, and read the tail
#
# A spacecraft at Sun-Earth L1 loses some or all of its thrust once in its year, for up to three
# months. How much fuel should it carry, and which faults would lose it?

# %%
from pathlib import Path

import pandas as pd

import jaxsk

folder = Path("results/faulty-runs")
folder.mkdir(parents=True, exist_ok=True)

fault = jaxsk.Fault(
    onset=jaxsk.Uniform("30 d", "240 d"),
    duration=jaxsk.LogUniform("1 d", "90 d"),
    loss=jaxsk.Choice([0.5, 0.9, 1.0]),
)
scenario = (
    jaxsk.load("halo-l1", "adrc")
    .with_gains(controller_bandwidth="0.1 rad/d", observer_bandwidth="0.5 rad/d")
    .with_run(diverge_at="3000 km")  # the error at which we would give the spacecraft up
    .replace(faults=[fault])
)
batch = jaxsk.evaluate(scenario, runs=100_000)
print(batch)
jaxsk.plot(batch).savefig(folder / "distributions.png")

# %% [markdown]
# The statistics above cover only the runs that did not fail, so read the failures first. The
# summary has 95 % intervals, which say how far a percentile can be trusted.

# %%
summary = batch.summary()
low, high = summary["failed_share_ci95"]
print(f"Lost: {batch.failed} runs, or {low:.2%} to {high:.2%} of all possible ones")
fuel = summary["metrics"]["delta_v_m_s"]
low, high = fuel["p99_ci95"]
print(f"99 % of the rest need under {fuel['p99']:.1f} m/s ({low:.1f} to {high:.1f})")

# %% [markdown]
# Each row of the table has the values that its run drew, so pandas can find the cause.

# %%
runs = batch.to_pandas()
runs["lost"] = runs["status"] != "ok"
days = pd.cut(runs["faults.0.duration [s]"] / 86400, [1, 10, 30, 60, 75, 90]).rename("days")
loss = runs["faults.0.loss.x"].rename("loss")
print("Share of runs lost", runs.groupby([days, loss])["lost"].mean().unstack().round(3), sep="\n")
kept = runs[~runs["lost"]]
tail = kept.groupby([days, loss])["delta_v_m_s"].quantile(0.99)
print("99th percentile of the others' fuel, m/s", tail.unstack().round(1), sep="\n")

# %% [markdown]
# Any run can be replayed exactly, with its history.

# %%
costliest = batch.replay(kept["delta_v_m_s"].idxmax())
print(costliest)
jaxsk.plot(costliest, scenario).savefig(folder / "costliest.png")
