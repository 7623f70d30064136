"""What every back end shares: the staged step, the loop with its derivatives, and the graph.

XLA makes a loop or a kernel of its own for each of the hundreds of values in a step, and repeats
what they share. Here the traced step is spelled out on scalars, so that a back end can compile a
whole run as one function.
"""
