"""The reproduction number, which a parameter may be defined by and `analysis` reports."""
