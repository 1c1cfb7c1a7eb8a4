"""Filters, smoothers, fitters and samplers, as pure JAX."""
