"""A built-in scenario for each kind of law."""

from typing import Any

import jaxsk

#: By kind: a scenario and its controller, or None for the gains that the law proposes.
FLIGHTS: dict[str, tuple[str, str | None]] = {
    "linear-adrc": ("halo-l1", "adrc"),
    "pid": ("halo-l1", "pid"),
    "lqg": ("halo-l1", "lqg"),
    "super-twisting": ("halo-l1", None),
    "nonlinear-adrc": ("zhu-isee3", "adrc"),
    "lqr": ("electric-l2", "lqr"),
    "observer-lqr": ("narula-stuck", "ausmc"),
    "sdre": ("he-formation", "sdre"),
    "sliding-mode": ("cai-emff", "adrc-smc"),
    "output-regulation": ("akiyama-srp", "compensated"),
    "mean-elements": ("leo-formation", "mean-elements"),
    "target-point": ("nrho", "target-point"),
    "discrete-lqr": ("nrho", "lqr"),
    "x-crossing": ("gateway-like", "x-crossing"),
    "unstable-mode": ("jwst-like", None),
}


def flight(kind: str, **settings: Any) -> jaxsk.Scenario:
    name, controller = FLIGHTS[kind]
    own = {} if controller else {"controllers.own": {"kind": kind}}
    return jaxsk.load(name, controller or "own", set=own | settings)
