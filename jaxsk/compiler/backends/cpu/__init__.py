"""Compile a whole loop as one function of machine code, with a run in each lane of a vector."""
