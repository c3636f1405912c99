"""Policies under limits that must hold with a stated chance, over runs or over scenarios."""
