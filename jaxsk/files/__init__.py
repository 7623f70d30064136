"""Everything that reads or writes a file, or parses a unit."""
