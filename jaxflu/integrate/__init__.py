"""Diffrax steppers and simulation."""
