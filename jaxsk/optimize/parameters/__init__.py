"""Four ways to turn a vector into a scenario: gains, a reference, a schedule and a family."""
