"""Other people's files: catalogues, trajectories, kernels, epochs, tables and units."""
