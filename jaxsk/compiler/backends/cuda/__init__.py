"""A whole run as one CUDA kernel, with a run in each thread."""
