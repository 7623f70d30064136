"""Run a loop as plain JAX operations, when the other back ends decline it."""
