"""Loops built at random from JAX's operations, to hold every back end to plain JAX."""
