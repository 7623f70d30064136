"""jaxsk's gains and exported C, flown in Basilisk."""
