"""Rewrites what users may write as what the solvers know: compartments, events and integrals."""
