"""Compile a whole loop as CUDA kernels, with a run in each thread."""
