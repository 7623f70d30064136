"""The search for gains, and for fronts."""
