"""The evidence that a solution is right."""
