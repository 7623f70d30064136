"""The back ends, which turn a loop into machine code, CUDA kernels, an XLA program or C."""
