"""The flight software, outside the simulator."""
