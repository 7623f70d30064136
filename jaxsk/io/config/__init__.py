"""Scenario and gains files, as objects."""
