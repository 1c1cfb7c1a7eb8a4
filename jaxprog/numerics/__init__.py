"""Numerical building blocks that know nothing of degradation."""
