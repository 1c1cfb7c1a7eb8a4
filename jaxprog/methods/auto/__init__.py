"""`auto`: regressions of remaining life, with priors from a network that was trained on simulated fleets."""
