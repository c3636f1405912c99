"""Compiling functions and running them: the only package that knows which backends exist."""
