"""The uncertainty of a fit: standard errors, unidentified parameters and the posterior."""

import dataclasses

import numpy as np

from jaxprog.errors import listing, warn
from jaxprog.inference.fitting.posterior import Exploration, Uncertainty
from jaxprog.inference.fitting.samplers import Sampler
from jaxprog.inference.fitting.space import Space
from jaxprog.model.scale import Scale
from jaxprog.numerics.optimise import Point
from jaxprog.results.fit import Fit, Posterior


def assess(fit: Fit, method: Uncertainty, found: Exploration, space: Space, estimate: Point, scale: Scale) -> Fit:
    """The fit with its standard errors, its posterior and notes on them."""
    if not np.isfinite(found.draws).all():
        note = (
            "Predictions will take the parameters as exact, so their intervals will be too narrow. The likelihood or"
            " its gradient is not finite near the estimate."
        )
        warn(note)
        return dataclasses.replace(fit, notes=(*fit.notes, note))

    r_hat, effective_size = {}, {}
    if isinstance(method, Sampler):
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        chains = found.samples.reshape(method.chains, method.samples, -1)
        with np.errstate(all="ignore"):  # A chain that never moved has NaN diagnostics, which are reported as bad.
            r_hat, effective_size = space.split(split_gelman_rubin(chains)), space.split(effective_sample_size(chains))
    draws, samples = (space.user_values(points, scale) for points in (found.draws, found.samples))
    posterior = Posterior(method.name, draws, samples, r_hat, effective_size, int(found.divergences))
    errors, vague = found.standard_errors(space, estimate, scale)
    errors = {name: error if error.ndim else float(error) for name, error in errors.items()}
    unidentified = tuple(name for name in errors if vague[name])

    notes = fit.notes + _sampler_trouble(posterior, method.advice)
    if unidentified:
        notes += (
            f"The data do not identify {listing(unidentified, 30)}: very different values fit about as well, as when a"
            " spread cannot be told from zero. Predictions allow for this, and the standard error shown is the"
            " posterior's.",
        )
    return dataclasses.replace(fit, standard_errors=errors, unidentified=unidentified, posterior=posterior, notes=notes)


def _sampler_trouble(posterior: Posterior, advice: str) -> tuple[str, ...]:
    """The usual limits (Vehtari et al. 2021), eased to suit the few draws that a prediction takes."""
    faults = []
    if unmixed := [name for name, each in posterior.r_hat.items() if not np.all(each < 1.05)]:
        faults.append(f"R-hat is above 1.05 for {listing(unmixed)}")
    if scarce := [name for name, each in posterior.effective_size.items() if not np.all(each > 100)]:
        faults.append(f"the effective sample size is below 100 for {listing(scarce)}")
    if posterior.divergences > 0.01 * len(next(iter(posterior.samples.values()))):
        faults.append(f"{posterior.divergences} transitions diverged")
    if not faults:
        return ()
    note = f"The posterior may be wrong: {'; '.join(faults)}. {advice}."
    warn(note)
    return (note,)
