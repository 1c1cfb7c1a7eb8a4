"""Monotone degradation processes, with their fitters."""
