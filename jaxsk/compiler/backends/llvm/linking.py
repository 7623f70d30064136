"""Compile LLVM IR for this processor, cache the machine code on disk, and register it with XLA.

The layout of XLA's call frame is that of `xla/ffi/api/c_api.h`, which is stable within a major
version.
"""

import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import re
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxsk.compiler import cache

_TYPES = """
%List = type {i64, ptr, i64, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List}
%Buffer = type {i64, ptr, i32, ptr}
%Extension = type {i64, i32, ptr, ptr}
%Metadata = type {i64, i64, ptr, i32, i32, i32}
"""
#: XLA first calls a handler with an extension of type 1, to ask for its version of the interface.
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

#: The optimisation level, which corresponds to a C compiler's -O2.
_OPTIMISATION = 2

PREFIX = "jaxsk_loop_"
#: The processors on which the compiler's tests have passed, under Linux.
_TESTED_PROCESSORS = ("x86_64", "aarch64")

_LOCK = threading.Lock()
#: The linked libraries by name. They own machine code that XLA may call until the process ends.
LIBRARIES: dict[str, Any] = {}


def is_available() -> bool:
    """Whether native code is used. `JAXSK_NATIVE=1` tries an untested system; 0 turns it off."""
    is_tested = sys.platform == "linux" and platform.machine() in _TESTED_PROCESSORS
    is_wanted = os.environ.get("JAXSK_NATIVE", "1" if is_tested else "0") not in ("", "0")
    return is_wanted and _minor_version() is not None


@functools.cache
def _minor_version() -> int | None:
    """The minor version of XLA's interface, or None if its major is not 0 or LLVM is missing."""
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")
    if not header.is_file() or importlib.util.find_spec("llvmlite") is None:
        return None
    version = dict(re.findall(r"#define XLA_FFI_API_(M\w+) (\d+)", header.read_text("utf-8")))
    return int(version["MINOR"]) if version.get("MAJOR") == "0" else None


@functools.cache
def _llvm() -> Any:
    """llvmlite's binding, which is not installed on every system."""
    binding = importlib.import_module("llvmlite.binding")
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _processor() -> tuple[str, str]:
    """Return the name and the features of this machine's processor."""
    return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()


def doubles_in_a_register() -> int:
    features = _processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def register_function(
    preamble: Sequence[str], body: Sequence[str], arguments: int, results: int, pack_scalars: bool
) -> str:
    """Compile and register a function, and return the name by which XLA calls it.

    The function's buffers are its arguments followed by its results. If `pack_scalars`, LLVM also
    packs similar scalar operations into vectors.
    """
    text = handler_module(preamble, body, arguments, results)
    name = PREFIX + hashlib.sha256(f"{pack_scalars}{text}".encode()).hexdigest()[:32]
    if not _link_from_cache(name):
        code = compile_object(name, text, pack_scalars)
        cache.write(_cache_file(name), code)
        link(name, code, "cpu")
    return name


def handler_module(
    preamble: Sequence[str], body: Sequence[str], arguments: int, results: int
) -> str:
    """Return the IR of a module whose function `@NAME` takes XLA's call and runs the `body`."""
    sides = [("arguments", k) for k in range(arguments)] + [("results", k) for k in range(results)]
    buffers = [_BUFFER.format(n=n, side=side, number=k) for n, (side, k) in enumerate(sides)]
    function = _HANDLER.format(minor=_minor_version(), body="\n".join([*buffers, *body]))
    return "\n".join([_TYPES, *preamble, function])


def _link_from_cache(name: str) -> bool:
    if name not in LIBRARIES and (code := cache.read(_cache_file(name))):
        link(name, code, "cpu")
    return name in LIBRARIES


def _target_machine() -> Any:
    cpu, features = _processor()
    return (
        _llvm()
        .Target.from_default_triple()
        .create_target_machine(
            cpu, features, _OPTIMISATION, reloc="pic", codemodel="small", jit=True
        )
    )


def _cache_file(name: str) -> str:
    import llvmlite

    built_for = hashlib.sha256(repr((*_processor(), llvmlite.__version__)).encode()).hexdigest()
    return f"loops/{name}-{built_for[:16]}"


def compile_object(name: str, text: str, pack_scalars: bool = False) -> bytes:
    binding = _llvm()
    machine = _target_machine()
    module = binding.parse_assembly(text.replace("@NAME", f"@{name}"), binding.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    if pack_scalars:
        options = binding.create_pipeline_tuning_options(_OPTIMISATION)
        options.slp_vectorization = True
        options.loop_unrolling = False
        passes = binding.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@functools.cache
def _linker() -> Any:
    """JITLink keeps code and constants side by side, which the small code model needs."""
    return _llvm().create_lljit_compiler(_target_machine(), use_jit_link=True)


def link(name: str, code: bytes, for_platform: str) -> None:
    builder = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
    with _LOCK:
        if name not in LIBRARIES:
            library = builder.export_symbol(name).link(_linker(), name)
            function = jax.ffi.pycapsule(ctypes.c_void_p(library[name]))
            jax.ffi.register_ffi_target(name, function, platform=for_platform)
            LIBRARIES[name] = library
