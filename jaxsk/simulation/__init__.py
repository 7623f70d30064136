"""The closed loop, its metrics, and batches of it."""
