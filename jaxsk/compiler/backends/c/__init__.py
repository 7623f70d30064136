"""Write a traced function as C99, for export."""
