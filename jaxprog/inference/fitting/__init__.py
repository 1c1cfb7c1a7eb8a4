"""Estimating the parameters of a model from a fleet."""
