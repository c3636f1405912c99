"""One policy for many scenarios."""
