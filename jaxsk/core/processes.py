"""A fork of a process that has used JAX lacks JAX's threads, and waits for them for ever."""

import multiprocessing
import os

from jaxsk.core.errors import InputError

_IMPORTED_BY = os.getpid()
_used_by: int | None = None


def is_forked() -> bool:
    is_child = multiprocessing.parent_process() is not None
    by_fork = multiprocessing.get_start_method(allow_none=True) == "fork"
    return os.getpid() != _IMPORTED_BY or (is_child and by_fork)


def claim_jax() -> None:
    """Note that this process computes with JAX, and refuse if it is a fork of one that did."""
    global _used_by
    refuse_fork()
    _used_by = os.getpid()


def refuse_fork() -> None:
    if _used_by not in (None, os.getpid()):
        raise InputError(
            "JAX cannot run in a fork of a process that has used it; start the workers with "
            'multiprocessing.get_context("spawn")'
        )
