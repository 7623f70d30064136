"""The settings that JAX needs before its back end starts. Importing this does not import JAX."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

import platformdirs

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_OPTIONS = {
    # Compile a small loop whole, which makes it ten times faster on JAX 0.10.
    "xla_cpu_small_while_loop_byte_threshold": "100000000",
    # Cuts compile time by about a third, and costs nothing at run time here.
    "xla_cpu_disable_new_fusion_emitters": "true",
}
#: In seconds. JAX's own 1 s would keep none of the small programs, of which a command has many.
_LEAST_CACHED_COMPILE_TIME = 0.05


def with_fast_loops(flags: str) -> str:
    """Add jaxsk's XLA options, keeping the user's own flags. XLA takes none of them per `jit`."""
    added = ",".join(f"{name}={value}" for name, value in _OPTIONS.items() if name not in flags)
    if added and _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{added},")
    return f"{flags} {_EXTRA_OPTIONS}{added}".strip() if added else flags


def _flags() -> str:
    """XLA reads `XLA_FLAGS` as the name of a file of flags unless it starts with two dashes."""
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
    """Where compiled programs and corrected orbits are kept; None if caching is off."""
    chosen = os.environ.get("JAXSK_CACHE", platformdirs.user_cache_dir("jaxsk"))
    if not chosen:
        return None
    with contextlib.suppress(OSError):
        Path(chosen).mkdir(parents=True, exist_ok=True)
    return Path(chosen) if os.access(chosen, os.W_OK) else None


def configure() -> None:
    """Ask for float64, fast loops, one device per core and the persistent compilation cache."""
    flags = os.environ["XLA_FLAGS"] = with_fast_loops(_flags())
    _default("jax_enable_x64", True, unset=(False,), force=True)
    if "xla_force_host_platform_device_count" not in flags:
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        _default("jax_num_cpu_devices", cores, unset=(-1,))
    if "cpu" not in (os.environ.get("JAX_PLATFORMS") or "cpu").split(","):
        os.environ["JAX_PLATFORMS"] += ",cpu"  # small programs run there, and check the kernels
    if cache := cache_directory():
        _default("jax_compilation_cache_dir", str(cache / "compiled"), unset=(None,))
        _default(
            "jax_persistent_cache_min_compile_time_secs", _LEAST_CACHED_COMPILE_TIME, unset=(1.0,)
        )


def _default(name: str, value: object, unset: tuple[object, ...], force: bool = False) -> None:
    """Set a JAX option that the user has left alone, whether or not JAX is imported yet."""
    if name.upper() in os.environ and not force:
        return
    jax = sys.modules.get("jax")
    if jax is None:
        os.environ[name.upper()] = str(value)
    elif jax.config.values[name] in unset:
        with contextlib.suppress(RuntimeError):  # a running back end keeps its device count
            jax.config.update(name, value)
