"""One run of the closed loop, and its metrics."""
