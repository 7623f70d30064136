"""What a release offers to programs. Run under that release, this prints its file in released/."""

import dataclasses
import inspect
import json

import typer

import jaxsk
import jaxsk.gym
from jaxsk.analysis.evaluate import Evaluation
from jaxsk.analysis.margins import Margins
from jaxsk.cli.app import app
from jaxsk.config import kinds
from jaxsk.config.documents import Document, built_in_names
from jaxsk.core.fields import declarations
from jaxsk.family.outcome import Family
from jaxsk.learning.learned import Learning
from jaxsk.simulation.result import History, Result
from jaxsk.store.results import fingerprint
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.pareto import Front
from jaxsk.tuner.settings import LearnSettings, TuneSettings

RETURNED = [Tuning, Front, Learning, Family, Evaluation, Margins, Result, History]
SHORT = {"run.score_from": 0, "run.duration": "10 d"}
THEN = {"q": 1, "observer_bandwidth": 10}
#: A run of each law whose arithmetic is shared with another, and of each source of randomness.
RUNS = [
    ("halo-l1", "adrc", SHORT),
    ("halo-l1", "pid", SHORT),
    ("halo-l1", "lqg", SHORT),
    ("zhu-isee3", "adrc", SHORT),
    ("cai-emff", "adrc-smc", {"run.duration": "5 s"}),
    ("jwst-like", "target-point", {}),
    ("he-formation", "own", {"controllers.own": {"kind": "observer-lqr", "about": "start"} | THEN}),
]


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    plain = (bool, int, float, str, tuple, type(None))
    return [
        [
            p.name,
            p.kind.name,
            repr(p.default) if isinstance(p.default, plain) else p.default is not p.empty,
        ]
        for p in found
    ]


def members(owner, label):
    """Its own public attributes, by dotted name, each with its parameters if it is a function."""
    found = {label: parameters(owner) if callable(owner) else []}
    if inspect.isclass(owner) and not issubclass(owner, (int, Exception)):
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        found |= {f"{label}.{field.name}": [] for field in fields}
        for name in dir(owner):
            if not name.startswith("_"):
                member = inspect.getattr_static(owner, name)
                member = getattr(member, "method", member)  # Equinox wraps them
                found[f"{label}.{name}"] = parameters(member) if inspect.isfunction(member) else []
    return found


def names():
    found = {}
    for name in jaxsk.gym.__all__:
        found |= members(getattr(jaxsk.gym, name), f"gym.{name}")
    for name in jaxsk.__all__:
        found |= members(getattr(jaxsk, name), name)
    for name in ("abs", "sign", "step", "at_least_one", "sat", "fal", "fhan"):
        found |= members(getattr(jaxsk.smooth, name), f"smooth.{name}")
    for returned in RETURNED:
        found |= members(returned, f"returned {returned.__name__}")
    return found


def words():
    """Each command's flags, each kind's keys, and each setting's values."""
    found = {
        f"jaxsk {name}": [flag for option in command.params for flag in option.opts]
        for name, command in typer.main.get_command(app).commands.items()
    }
    for kind, part in (kinds.LAWS | kinds.DISTURBANCES | kinds.SPACECRAFT).items():
        defaults = {field.name: field.default for field in dataclasses.fields(part)}
        found[f"kind {kind}"] = [
            key if defaults[key] is dataclasses.MISSING else f"{key} = {defaults[key]!r}"
            for key in declarations(part)
        ]
    for key, declared in (declarations(TuneSettings) | declarations(LearnSettings)).items():
        found[f"setting {key}"] = list(getattr(declared, "choices", ()))
    return found


def scenarios():
    """Of each built-in's keys, their order and values, by which a folder knows its job."""
    return {name: fingerprint(str(Document.read(name).tables)) for name in built_in_names()}


def seeded(source, controller, settings):
    metrics = jaxsk.simulate(jaxsk.load(source, controller, set=settings), 7, index=3).metrics
    return [float(metrics[name]) for name in ("delta_v_m_s", "mean_error_km", "final_error_km")]


if __name__ == "__main__":
    parts = {"names": names(), "words": words(), "scenarios": scenarios()}
    parts["results"] = {f"{run[0]} {run[1]}": seeded(*run) for run in RUNS}
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        for part, entries in parts.items()
    )
    print("{" + "\n},\n".join(lines) + "\n}}")
