"""Compile a kernel for the installed card, cache it on disk, and register it with XLA.

XLA calls a small function of machine code, which launches the kernel on XLA's stream. A Python
callback would need the interpreter's lock, and could be skipped by an interruption.
"""

import dataclasses
import hashlib
import json
import math
import re
from typing import ClassVar

from jaxsk.compiler import cache
from jaxsk.compiler.backends.cuda import driver, toolkit
from jaxsk.compiler.backends.cuda.threads import ThreadProgram
from jaxsk.compiler.backends.llvm import linking
from jaxsk.compiler.ir.operations import Unsupported

PREFIX = "jaxsk_kernel_"
#: A kernel's parameters may take at most 4 KiB, and each buffer is a pointer of 8 bytes.
_MOST_BUFFERS = 512
#: The single-precision units of a multiprocessor, to within a factor of two on any card.
_SINGLE_UNITS = 128

#: `XLA_FFI_Api` up to `XLA_FFI_Stream_Get`, and the arguments of `Stream_Get` and `Error_Create`.
_TYPES = """
%Api = type {i64, ptr, {i64, ptr, i32, i32}, ptr, ptr, ptr, ptr, ptr, ptr}
%StreamGet = type {i64, ptr, ptr, ptr}
%ErrorCreate = type {i64, ptr, ptr, i32}
@unknown = private constant [21 x i8] c"an unknown CUDA code\\00"
"""
#: Gets XLA's stream and launches the kernel. The number 13 is XLA's code for an internal error.
_LAUNCH = """
%api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
%api = load ptr, ptr %api.at
%context.at = getelementptr %Frame, ptr %frame, i64 0, i32 3
%context = load ptr, ptr %context.at
%request = alloca %StreamGet
%request.value = insertvalue %StreamGet {{i64 32, ptr null, ptr null, ptr null}}, ptr %context, 2
store %StreamGet %request.value, ptr %request
%stream_get.at = getelementptr %Api, ptr %api, i64 0, i32 8
%stream_get = load ptr, ptr %stream_get.at
%refusal = call ptr %stream_get(ptr %request)
%is_refused = icmp ne ptr %refusal, null
br i1 %is_refused, label %refused, label %launch
refused:
ret ptr %refusal
launch:
%stream.at = getelementptr %StreamGet, ptr %request, i64 0, i32 3
%stream = load ptr, ptr %stream.at
%parameters = alloca ptr, i64 {buffers}
{parameters}
%code = call i32 inttoptr (i64 {launch} to ptr)(ptr inttoptr (i64 {kernel} to ptr),
  i32 {blocks}, i32 1, i32 1, i32 {block}, i32 1, i32 1,
  i32 0, ptr %stream, ptr %parameters, ptr null)
%has_failed = icmp ne i32 %code, 0
br i1 %has_failed, label %failed, label %done
failed:
%report = alloca %ErrorCreate
store %ErrorCreate {{i64 28, ptr null, ptr null, i32 13}}, ptr %report
%message.at = getelementptr %ErrorCreate, ptr %report, i64 0, i32 2
%unexplained = call i32 inttoptr (i64 {explain} to ptr)(i32 %code, ptr %message.at)
%explanation = load ptr, ptr %message.at
%is_unknown = icmp ne i32 %unexplained, 0
%message = select i1 %is_unknown, ptr @unknown, ptr %explanation
store ptr %message, ptr %message.at
%error_create.at = getelementptr %Api, ptr %api, i64 0, i32 4
%error_create = load ptr, ptr %error_create.at
%error = call ptr %error_create(ptr %report)
ret ptr %error
done:"""
#: The driver takes a pointer to each parameter, and XLA's buffer holds the address of its data.
_PARAMETER = """%p{n} = getelementptr ptr, ptr %parameters, i64 {n}
store ptr %b{n}.at, ptr %p{n}"""


@dataclasses.dataclass(frozen=True)
class Card:
    """A model of NVIDIA GPU. `rate` is its double-precision operations per second."""

    architecture: str
    rate: float
    platform: ClassVar[str] = "cuda"

    @classmethod
    def of(cls, ordinal: int) -> "Card":
        toolkit.toolkit()  # This raises `Unsupported` if ptxas is missing.
        major, minor = driver.attributes(ordinal, driver.MAJOR, driver.MINOR)
        speed = driver.MULTIPROCESSORS, driver.CLOCK_KHZ, driver.SINGLE_OVER_DOUBLE
        processors, clock, ratio = driver.attributes(ordinal, *speed)
        return cls(f"sm_{major}{minor}", processors * _SINGLE_UNITS / ratio * clock * 1e3)

    def register(self, program: ThreadProgram) -> str:
        """Compile and register a program, and return the name by which XLA calls it."""
        if program.buffers > _MOST_BUFFERS:
            raise Unsupported(f"a step with more than {_MOST_BUFFERS} arrays on a GPU")
        text = toolkit.kernel_text(program)
        shape = [len(program.reads), len(program.writes), program.threads]
        digest = hashlib.sha256(f"{self.architecture}{shape}{text}".encode()).hexdigest()
        name = PREFIX + digest[:32]
        if not _link_from_cache(name):
            cubin = toolkit.assemble_ptx(toolkit.ptx(text), self.architecture).cubin
            cache.write(_cache_file(name), json.dumps(shape).encode() + b"\n" + cubin)
            link(name, cubin, *shape)
        return name


def kernels_in(program: bytes) -> frozenset[str]:
    return frozenset(map(bytes.decode, re.findall(PREFIX.encode() + rb"[0-9a-f]{32}", program)))


def _cache_file(name: str) -> str:
    import llvmlite

    built_by = hashlib.sha256(f"{toolkit.toolkit()}{llvmlite.__version__}".encode()).hexdigest()
    return f"kernels/{name}-{built_by[:16]}"


def _link_from_cache(name: str) -> bool:
    if name not in linking.LIBRARIES and (stored := cache.read(_cache_file(name))):
        shape, _, cubin = stored.partition(b"\n")
        link(name, cubin, *json.loads(shape))
    return name in linking.LIBRARIES


def link(name: str, cubin: bytes, arguments: int, results: int, threads: int) -> None:
    """Give XLA a call of this name, whose arguments and results are the kernel's parameters."""
    body = _LAUNCH.format(
        buffers=arguments + results,
        parameters="\n".join(_PARAMETER.format(n=n) for n in range(arguments + results)),
        launch=driver.address("cuLaunchKernel"),
        explain=driver.address("cuGetErrorString"),
        kernel=driver.load_kernel(cubin, toolkit.ENTRY),
        blocks=math.ceil(threads / toolkit.THREADS_IN_A_BLOCK),
        block=toolkit.THREADS_IN_A_BLOCK,
    )
    text = linking.handler_module([_TYPES], [body], arguments, results)
    linking.link(name, linking.compile_object(name, text), "CUDA")
