"""The plant: its equations of motion, reference orbits, hardware and navigation filters."""
