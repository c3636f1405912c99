"""The search for other local optima, and the choice of the best."""
