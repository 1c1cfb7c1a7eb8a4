"""Distributions of remaining life, and their prediction from tracked units, as pure JAX."""
