"""Sensors, actuators and their faults."""
