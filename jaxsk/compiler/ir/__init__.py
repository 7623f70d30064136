"""The intermediate representation that all back ends share.

XLA makes a separate loop or kernel for each of the hundreds of values in a step, and repeats the
work that they share. Here the traced step is scalarized into a graph instead, so that a back end
can compile a whole run as one function.

A *lane* is one run's place in a batch, and a *turn* is one iteration of a loop.
"""
