"""Reproduction numbers and equilibria."""
