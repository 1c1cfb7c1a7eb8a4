"""Fits to recorded failures: what `auto` does with events, the life table, and the joint model."""
