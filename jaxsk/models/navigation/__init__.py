"""Estimating the state from fixes."""
