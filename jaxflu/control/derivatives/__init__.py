"""Derivatives of an optimum with respect to its problem."""
