"""External file formats: catalogues, trajectories, kernels, dates and tables."""
