"""Maintenance decisions from predicted lives."""
