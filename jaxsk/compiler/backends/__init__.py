"""What a loop becomes: machine code, CUDA kernels, a program for XLA, or C."""
