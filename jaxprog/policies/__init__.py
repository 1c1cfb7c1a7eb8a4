"""Maintenance policies, and their long-run costs by simulating renewal cycles (Ross 1996, section 3.6)."""
