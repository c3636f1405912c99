"""The compiled programs of a solve, for one scenario and for many."""
