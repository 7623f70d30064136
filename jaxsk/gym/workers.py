"""Refuse to make an environment in a forked worker, and tell the parent process why."""

import multiprocessing

from jaxsk.core.errors import InputError
from jaxsk.core.processes import has_inherited_jax

_PROBLEM = (
    'JAX cannot run in a fork of a process that has used it; give AsyncVectorEnv context="spawn", '
    'give make_vec vector_kwargs={"context": "spawn"}, or start your own workers with '
    'multiprocessing.get_context("spawn")'
)


def refuse_forked_worker() -> None:
    if has_inherited_jax():
        _report_to_vector_env()
        raise InputError(_PROBLEM)


def _report_to_vector_env() -> None:
    """If this process is a starting worker of an `AsyncVectorEnv`, make that raise the error too.

    Gymnasium's worker forwards errors only once its environment is made. Before that, the parent
    would see just a broken pipe. So answer the parent's first request as a failed worker does.
    """
    process = multiprocessing.current_process()
    if not process.name.startswith("Worker<"):
        return
    # These are the arguments that Gymnasium documents for a `worker`.
    index, _, pipe, parent_pipe, _, error_queue, *_ = process._args  # type: ignore[attr-defined]
    if parent_pipe.closed:  # the worker has started, and forwards errors itself
        return
    parent_pipe.close()
    pipe.recv()
    error_queue.put((index, InputError, _PROBLEM, _PROBLEM))
    pipe.send((None, False))
