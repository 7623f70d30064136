"""The only code that touches jaxprs or XLA's options."""
