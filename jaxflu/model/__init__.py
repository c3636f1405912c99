"""Formulas, flows, the Problem and its file."""
