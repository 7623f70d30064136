"""The compiler of the simulation loop. No other package touches jaxprs or XLA's options."""
