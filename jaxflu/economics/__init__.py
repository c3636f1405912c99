"""Strategies, their dominance and their cost-effectiveness."""
