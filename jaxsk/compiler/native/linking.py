"""LLVM's text compiled for this processor, kept on disk, and registered with XLA.

The layout of XLA's call frame is that of `xla/ffi/api/c_api.h`, which is stable within a major
version.
"""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import re
import sys
import threading
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxsk.compiler.runtime import cache_directory
from jaxsk.core.errors import InputError
from jaxsk.core.files import write_atomically

_TYPES = """
%List = type {i64, ptr, i64, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List}
%Buffer = type {i64, ptr, i32, ptr}
%Extension = type {i64, i32, ptr, ptr}
%Metadata = type {i64, i64, ptr, i32, i32, i32}
"""
#: XLA calls once with an extension of type 1, to ask which version of the interface is spoken.
_HANDLER = """
define ptr @NAME(ptr %frame) nounwind "min-legal-vector-width"="512" {{
start:
%extension.at = getelementptr %Frame, ptr %frame, i64 0, i32 1
%extension = load ptr, ptr %extension.at
%is_plain = icmp eq ptr %extension, null
br i1 %is_plain, label %entry, label %extended
extended:
%type.at = getelementptr %Extension, ptr %extension, i64 0, i32 1
%type = load i32, ptr %type.at
%asks = icmp eq i32 %type, 1
br i1 %asks, label %answer, label %entry
answer:
%metadata.at = getelementptr %Extension, ptr %extension, i64 0, i32 3
%metadata = load ptr, ptr %metadata.at
%version.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
store {{i64, ptr, i32, i32, i32}} {{i64 24, ptr null, i32 0, i32 {minor}, i32 0}}, ptr %version.at
ret ptr null
entry:
%arguments.at = getelementptr %Frame, ptr %frame, i64 0, i32 5, i32 4
%arguments = load ptr, ptr %arguments.at
%results.at = getelementptr %Frame, ptr %frame, i64 0, i32 6, i32 4
%results = load ptr, ptr %results.at
{body}
ret ptr null
}}
"""
_BUFFER = """
%b{n}.entry = getelementptr ptr, ptr %{side}, i64 {number}
%b{n}.buffer = load ptr, ptr %b{n}.entry
%b{n}.at = getelementptr %Buffer, ptr %b{n}.buffer, i64 0, i32 3
%b{n} = load ptr, ptr %b{n}.at"""

_LOCK = threading.Lock()
#: They own the machine code, which XLA may call for as long as the process lives.
_LIBRARIES: dict[str, Any] = {}


def is_available() -> bool:
    """Only x86-64 Linux is tested. `JAXSK_NATIVE=1` tries it elsewhere, and 0 turns it off."""
    is_tested = sys.platform == "linux" and platform.machine() == "x86_64"
    is_wanted = os.environ.get("JAXSK_NATIVE", "1" if is_tested else "0") not in ("", "0")
    return is_wanted and jax.default_backend() == "cpu" and _minor_version() is not None


@functools.cache
def _minor_version() -> int | None:
    """Of XLA's interface; None if its major version is another, or LLVM is not installed."""
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")
    if not header.is_file() or importlib.util.find_spec("llvmlite") is None:
        return None
    found = dict(re.findall(r"#define XLA_FFI_API_(M\w+) (\d+)", header.read_text("utf-8")))
    return int(found["MINOR"]) if found.get("MAJOR") == "0" else None


@functools.cache
def _processor() -> tuple[str, str]:
    """Its name and its features."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def doubles_in_a_register() -> int:
    features = _processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def registered(others: Sequence[str], body: Sequence[str], arguments: int, results: int) -> str:
    """XLA's name for a function whose buffers are its arguments, and then its results."""
    sides = [("arguments", k) for k in range(arguments)] + [("results", k) for k in range(results)]
    buffers = [_BUFFER.format(n=n, side=side, number=k) for n, (side, k) in enumerate(sides)]
    handler = _HANDLER.format(minor=_minor_version(), body="\n".join([*buffers, *body]))
    text = "\n".join([_TYPES, *others, handler])
    name = f"jaxsk_loop_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _LOCK:
        if name not in _LIBRARIES:
            _link(name, _stored(name) or _compiled(name, text.replace("@NAME", f"@{name}")))
    return name


def _machine() -> Any:
    from llvmlite import binding

    cpu, features = _processor()
    return binding.Target.from_default_triple().create_target_machine(
        cpu, features, 2, reloc="pic", codemodel="small", jit=True
    )


def _path(name: str) -> Path | None:
    import llvmlite

    folder = cache_directory() if jax.config.values["jax_enable_compilation_cache"] else None
    built_for = hashlib.sha256(repr((*_processor(), llvmlite.__version__)).encode()).hexdigest()
    return folder and folder / "loops" / f"{name}-{built_for[:16]}"


def _stored(name: str) -> bytes | None:
    """zlib's checksum keeps a damaged file from being run."""
    path = _path(name)
    try:
        return zlib.decompress(path.read_bytes()) if path else None
    except (OSError, zlib.error):
        return None


def _compiled(name: str, text: str) -> bytes:
    from llvmlite import binding

    machine, module = _machine(), binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    code = machine.emit_object(module)
    if path := _path(name):
        with contextlib.suppress(OSError, InputError):
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, zlib.compress(code, 1))
    return code


@functools.cache
def _linker() -> Any:
    """JITLink keeps code and constants side by side, which the small code model needs."""
    from llvmlite import binding

    return binding.create_lljit_compiler(_machine(), use_jit_link=True)


def _link(name: str, code: bytes) -> None:
    from llvmlite import binding

    builder = binding.JITLibraryBuilder().add_object_img(code).add_current_process()
    library = builder.export_symbol(name).link(_linker(), name)
    handler = jax.ffi.pycapsule(ctypes.c_void_p(library[name]))
    jax.ffi.register_ffi_target(name, handler, platform="cpu")
    _LIBRARIES[name] = library
