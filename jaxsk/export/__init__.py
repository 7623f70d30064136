"""Export the flight software, so that it runs outside the simulator."""
