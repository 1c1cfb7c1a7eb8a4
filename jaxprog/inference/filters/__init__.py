"""Filters and smoothers: from readings to a belief about each unit."""
