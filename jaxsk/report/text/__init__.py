"""Tables and sentences, in one file for each kind of summary."""
