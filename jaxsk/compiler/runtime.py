"""Configure JAX when jaxsk is imported, without starting a back end or changing `os.environ`."""

import contextlib
import functools
import os
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.extend.backend import get_compile_options

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_OPTIONS = {
    # Compile a small loop whole, which makes it ten times faster on JAX 0.10.
    "xla_cpu_small_while_loop_byte_threshold": "100000000",
    # Cuts compile time by about a third, and costs nothing at run time here.
    "xla_cpu_disable_new_fusion_emitters": "true",
}
#: In seconds. JAX's default of 1 s would cache none of a command's many small programs.
_LEAST_COMPILE_TIME = 0.05


def with_fast_loops(flags: str) -> str:
    """Add jaxsk's XLA options to the user's flags. XLA accepts neither option per `jit`."""
    added = ",".join(f"{name}={value}" for name, value in _OPTIONS.items() if name not in flags)
    if added and _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{added},")
    return f"{flags} {_EXTRA_OPTIONS}{added}".strip() if added else flags


@functools.cache
def users_xla_flags() -> str:
    """The flags in `XLA_FLAGS` at import. A value that does not start with `--` names a file."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if not flags or flags.startswith("--"):
        return flags
    try:
        return " ".join(Path(flags).read_text(encoding="utf-8").splitlines())
    except (OSError, ValueError):
        problem = "is neither flags that start with '--' nor a file that can be read"
        warnings.warn(f"XLA_FLAGS {problem}, so it is ignored: {flags!r}", stacklevel=4)
        return ""


def cache_directory() -> Path | None:
    """The folder for compiled programs and corrected orbits, or None if caching is off."""
    folder = os.environ.get("JAXSK_CACHE", platformdirs.user_cache_dir("jaxsk"))
    if not folder:
        return None
    with contextlib.suppress(OSError):
        Path(folder).mkdir(parents=True, exist_ok=True)
    return Path(folder) if os.access(folder, os.W_OK) else None


def configure() -> None:
    """Ask for float64, fast loops, one device per core and the persistent compilation cache."""
    flags = users_xla_flags()
    _parse_xla_flags(with_fast_loops(flags))
    jax.config.update("jax_enable_x64", True)
    if "xla_force_host_platform_device_count" not in flags:
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        with contextlib.suppress(RuntimeError):  # a running back end keeps its device count
            _set_default("jax_num_cpu_devices", cores, unset=-1)
    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):
        # Small programs run on the CPU, and so do the checks of the GPU's kernels.
        jax.config.update("jax_platforms", f"{platforms},cpu")
    if cache := cache_directory():
        _set_default("jax_compilation_cache_dir", str(cache / "compiled"), unset=None)
        _set_default("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_TIME, unset=1.0)


def _parse_xla_flags(flags: str) -> None:
    """XLA parses `XLA_FLAGS` once, when it first builds compile options, and keeps the result."""
    original = os.environ.get("XLA_FLAGS")
    os.environ["XLA_FLAGS"] = flags
    try:
        get_compile_options(num_replicas=1, num_partitions=1)
    finally:
        if original is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = original


def _set_default(name: str, value: object, unset: object) -> None:
    """Set a JAX option, unless the user has set it by its variable or through `jax.config`."""
    if name.upper() not in os.environ and jax.config.values[name] == unset:
        jax.config.update(name, value)
