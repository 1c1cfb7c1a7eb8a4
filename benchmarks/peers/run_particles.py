import numpy as np
import particles
from harness import serve
from particles import distributions, mcmc


def particle(problem):
    rng = np.random.default_rng(0)

    class Decay(particles.FeynmanKac):
        def __init__(self, readings):
            super().__init__(len(readings))
            self.readings = readings

        def M0(self, count):
            return problem.initial_mean + problem.first_sd * rng.standard_normal((count, 2))

        def M(self, t, x):
            return x + problem.process_sd * rng.standard_normal(x.shape)

        def logG(self, t, before, x):
            return -0.5 * ((self.readings[t] - x[:, 0] * np.exp(-x[:, 1] * problem.times[t])) / problem.noise_sd) ** 2

    def last_mean(readings):
        run = particles.SMC(Decay(readings), problem.particles, resampling="systematic", ESSrmin=1.0, collect="off")
        run.run()
        return run.W @ run.X

    return lambda: [last_mean(readings) for readings in problem.values]


def pmmh(problem):
    names, rng = ("noise_sd", "drift", "diffusion", "rate", "size"), np.random.default_rng(0)

    class Shocks(particles.FeynmanKac):
        def __init__(self, ssm, data):
            super().__init__(len(data))
            self.given, self.readings = {name: np.exp(value) for name, value in ssm.items()}, data

        def M0(self, count):
            return self.M(0, np.zeros(count))

        def M(self, t, x):
            given = self.given
            return (
                x
                + rng.normal(given["drift"], given["diffusion"], len(x))
                + given["size"] * rng.poisson(given["rate"], len(x))
            )

        def logG(self, t, before, x):
            return -0.5 * ((self.readings[t] - x) / self.given["noise_sd"]) ** 2 - np.log(self.given["noise_sd"])

    centres = np.log(problem.centres)
    prior = distributions.StructDist(
        {name: distributions.Normal(centre, problem.spread) for name, centre in zip(names, centres, strict=True)}
    )
    start = np.array([tuple(centres)], prior.dtype)

    def work():
        options = {"niter": problem.iterations, "Nx": problem.particles, "theta0": start, "rw_cov": 1e-3 * np.eye(5)}
        sampler = mcmc.PMMH(ssm_cls=dict, fk_cls=Shocks, prior=prior, data=problem.values, **options)
        sampler.run()
        return np.exp([sampler.chain.theta[name] for name in names]).T

    return work


serve(particle=particle, pmmh=pmmh)
