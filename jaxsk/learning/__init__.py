"""Training self-tuning laws, and judging them."""
