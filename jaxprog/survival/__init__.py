"""Predict failure from sensors and a log of recorded failures."""
