"""The foundations of every other package: errors, units, declared fields and distributions."""
