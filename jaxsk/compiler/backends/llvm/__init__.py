"""Shared by the CPU and CUDA back ends: write a graph as LLVM IR, and let XLA call the result."""
