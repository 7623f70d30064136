"""Reference trajectories and the orbits they come from."""
