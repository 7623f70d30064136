"""A differentiable simulator for spacecraft station-keeping and formation flying.

The names listed here are the public interface. They load on first use, so that the command line
starts sooner. Import this package before running anything in JAX: it configures JAX for float64.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsk.compiler import runtime
from jaxsk.core.version import __version__ as __version__

runtime.configure()

if TYPE_CHECKING:
    from jaxsk.public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name.startswith("_") and name != "__all__":
        raise AttributeError(name)
    public = vars(importlib.import_module("jaxsk.public"))
    if name == "__all__":
        return sorted(each for each in public if not each.startswith("_"))
    if name not in public:
        raise AttributeError(f"module 'jaxsk' has no attribute '{name}'")
    return public[name]


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
