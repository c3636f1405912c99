"""Optimal control: the Pontryagin sweep, the direct method and their checks."""
