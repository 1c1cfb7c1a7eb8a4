"""Figures. Each function draws on the `ax` that it is given, or on a new figure, and returns the axes."""

from jaxprog.plots.backtests import alpha_lambda as alpha_lambda
from jaxprog.plots.backtests import calibration as calibration
from jaxprog.plots.diagnostics import arrhenius as arrhenius
from jaxprog.plots.diagnostics import probability as probability
from jaxprog.plots.diagnostics import residuals as residuals
from jaxprog.plots.diagnostics import trace as trace
from jaxprog.plots.fan import fan as fan
from jaxprog.plots.lives import reliability as reliability
from jaxprog.plots.policies import policy_costs as policy_costs
from jaxprog.plots.policies import wear_rates as wear_rates
