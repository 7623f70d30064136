"""Result folders, checkpoints and caches."""
