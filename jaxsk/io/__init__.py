"""Files: scenarios and gains, other tools' formats, and stored results."""
