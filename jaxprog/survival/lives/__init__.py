"""Distributions of life from events alone: tables of lives, and fleets whose readings do not help."""
