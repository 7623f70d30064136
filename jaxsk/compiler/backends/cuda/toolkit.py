"""Compile a thread's function to a kernel: LLVM writes PTX, and NVIDIA's `ptxas` assembles it."""

import functools
import importlib.util
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from jaxsk.compiler.backends.cuda.threads import ThreadProgram
from jaxsk.compiler.ir.arithmetic import LIBRARY
from jaxsk.compiler.ir.operations import Unsupported

#: The name of every kernel in its own module.
ENTRY = "run"
#: A block is one warp. Threads share nothing, and small blocks spread a small batch over the card.
THREADS_IN_A_BLOCK = 32
#: The oldest cards that JAX supports. `ptxas` assembles such PTX for any later one.
_OLDEST_TARGET = "sm_52"
_LIBDEVICE = "nvvm/libdevice/libdevice.10.bc"
_START = """%within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%before = mul i32 %block, {block}
%number = add i32 %before, %within
%thread = zext i32 %number to i64
%is_spare = icmp uge i64 %thread, {threads}
br i1 %is_spare, label %spare, label %busy
spare:
ret void
busy:
call void @thread({buffers}, i64 %thread)
ret void"""


class AssembledKernel(NamedTuple):
    """A kernel's binary, the registers of each thread, and the bytes that spilled from them."""

    cubin: bytes
    registers: int
    spilled: int


@functools.cache
def toolkit() -> Path:
    """Find the folder with `ptxas` and libdevice, in NVIDIA's wheels or where XLA looks."""
    wheels = importlib.util.find_spec("nvidia")
    roots = (wheels.submodule_search_locations or []) if wheels else []
    folders = [folder for root in roots for folder in sorted(Path(root).iterdir())]
    folders.append(Path(os.environ.get("CUDA_ROOT", "/usr/local/cuda")))
    for folder in folders:
        if (folder / "bin/ptxas").is_file() and (folder / _LIBDEVICE).is_file():
            return folder
    raise Unsupported("""a GPU without NVIDIA's ptxas (pip install ".[cuda]" brings it)""")


def kernel_text(program: ThreadProgram) -> str:
    """Return the kernel's LLVM IR, in which libdevice replaces the C library."""
    buffers = ", ".join(f"ptr noalias %b{n}" for n in range(program.buffers))
    start = _START.format(block=THREADS_IN_A_BLOCK, threads=program.threads, buffers=buffers)
    text = f"{program.definition()}\ndefine ptx_kernel void @{ENTRY}({buffers}) {{\n{start}\n}}"
    return re.sub(rf"@({'|'.join(LIBRARY)})\(", r"@__nv_\1(", text)


def ptx(text: str) -> str:
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    target = binding.Target.from_triple("nvptx64-nvidia-cuda")
    machine = target.create_target_machine(_OLDEST_TARGET)
    context = binding.create_context()
    module = binding.parse_assembly(text, context)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    if "@__nv_" in text:
        library = binding.parse_bitcode((toolkit() / _LIBDEVICE).read_bytes(), context)
        library.triple = module.triple
        library.data_layout = module.data_layout
        module.link_in(library)
        for function in module.functions:
            if function.name != ENTRY and not function.is_declaration:
                function.linkage = "internal"  # LLVM then drops the functions that are not called.
    module.verify()
    options = binding.create_pipeline_tuning_options(1)
    options.loop_unrolling = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_assembly(module)


def assemble_ptx(source: str, architecture: str) -> AssembledKernel:
    """Assemble PTX for an architecture such as `sm_90`."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(source, encoding="utf-8")
        options = ["--verbose", f"--gpu-name={architecture}", "--output-file=kernel.cubin"]
        command = [str(toolkit() / "bin/ptxas"), *options, "kernel.ptx"]
        process = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if process.returncode:
            raise Unsupported(f"a kernel that ptxas refuses ({process.stderr.strip()[-200:]})")
        cubin = Path(folder, "kernel.cubin").read_bytes()
    registers = re.findall(r"Used (\d+) registers", process.stderr)
    spills = re.findall(r"(\d+) bytes spill stores", process.stderr)
    return AssembledKernel(cubin, max(map(int, registers), default=0), sum(map(int, spills)))
