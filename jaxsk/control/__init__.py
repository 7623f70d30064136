"""Control laws, one to a file, and the mathematics they share."""
