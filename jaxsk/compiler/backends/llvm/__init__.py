"""What the CPU and CUDA back ends share: a graph as LLVM's text, and calls from XLA."""
