"""The optimiser: minimise a statistic of the runs, within limits on other figures.

A `Problem` knows the scenarios and the limits, `parameters/` turns a vector into a scenario, and
`solvers/` moves that vector without knowing what it means.
"""
