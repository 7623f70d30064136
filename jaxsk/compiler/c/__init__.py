"""A traced program as plain C99."""
