"""Refuse to run JAX in a fork of a process that has used it.

Such a fork inherits JAX's back ends without their threads, and would wait for those for ever.
"""

import contextlib
import multiprocessing
import os
import sys
from pathlib import Path

from jaxsk.core.errors import InputError

_IMPORTING_PID = os.getpid()
_jax_owner_pid: int | None = None


def claim_jax() -> None:
    """Record that this process computes with JAX, unless it is a fork of one that did."""
    global _jax_owner_pid
    refuse_fork()
    _jax_owner_pid = os.getpid()


def refuse_fork() -> None:
    if has_inherited_jax():
        raise InputError(
            "JAX cannot run in a fork of a process that has used it; start the workers with "
            'multiprocessing.get_context("spawn")'
        )


def has_inherited_jax() -> bool:
    """True in a fork of a process that had used JAX."""
    if _jax_owner_pid is not None:
        return _jax_owner_pid != os.getpid()
    is_child = multiprocessing.parent_process() is not None
    starts_by_fork = multiprocessing.get_start_method(allow_none=True) == "fork"
    if os.getpid() == _IMPORTING_PID and not (is_child and starts_by_fork):
        return False
    # The parent may have used JAX without jaxsk. On Linux, look for a back end with no threads.
    with contextlib.suppress(KeyError, AttributeError, OSError):
        threads = [(task / "comm").read_text() for task in Path("/proc/self/task").iterdir()]
        has_backend = sys.modules["jax._src.xla_bridge"].backends_are_initialized()
        return has_backend and not any("XLA" in name for name in threads)
    return False
