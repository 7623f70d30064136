"""Tuning and learning: parameter spaces, objectives, optimisers and validation."""
