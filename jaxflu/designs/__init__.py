"""Which scenarios to run: grids, samples and tables."""
