"""What every other folder builds on: errors, units, declared fields and distributions."""
