"""Equations of motion and disturbances."""
