"""Wiener processes and their life distribution."""
