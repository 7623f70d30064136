"""A traced function as C99, for export."""
