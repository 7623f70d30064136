"""Results record seeds, so a seed must give the run that it gave in release 1.7.1.

The two scenarios draw from every random stream, and renaming a stream changes their metrics.
"""

import json
from pathlib import Path

import pytest
from toys import approx

import jaxsk

STORED = Path(__file__).parent / "stored/release-1.7/seeds"


@pytest.mark.parametrize("name", ["thrusters", "burns"])
def test_a_seed_replays_the_same_run(name):
    expected = json.loads((STORED / "metrics.json").read_text("utf-8"))[name]
    metrics = jaxsk.simulate(jaxsk.load(STORED / f"{name}.toml"), 7, index=3).metrics
    for metric, value in expected.items():
        assert metrics[metric] == approx(value, rel=1e-7), metric  # processors round differently
