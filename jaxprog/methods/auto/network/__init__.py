"""The prior-fitted network (Müller et al. 2022): from a fleet's landmarks to the quantiles of a case's response.

An encoder gives each case a prior mean, a scale and regressors for three Bayesian linear regressions, which are solved
in closed form on the fleet (as in Harrison, Sharma and Pavone 2018). A decoder turns their predictions, and their
errors on held-out units, into quantiles. The weights come from simulated fleets, and a fit does not change them.
"""
