"""The loop as plain JAX, for what the other back ends decline."""
