"""Results as tables and sentences. They are made from plain data, so stored results read alike."""
