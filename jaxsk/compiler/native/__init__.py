"""A whole run as one function of machine code, which XLA calls.

XLA's CPU compiler makes a loop of its own for each of the hundreds of values in a step, and repeats
what they share. That is slow to compile and slow to run. Here the traced step is spelled out on
scalars and handed to LLVM as one block, with a run in each lane of the processor's vectors.
"""
