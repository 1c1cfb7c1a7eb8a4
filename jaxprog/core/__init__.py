"""The pure core: jaxprog's verbs on arrays, for use inside `jit`, `vmap` and `grad`.

Everything that goes in or comes out is a pytree of JAX arrays, in the floating-point type in force. The core raises
only for the form of its arguments, and never warns: trouble with a unit's values is a `Status`.
"""

from jaxprog.core.bounds import Bounds as Bounds
from jaxprog.core.bounds import Interval as Interval
from jaxprog.core.bounds import life_bounds as life_bounds
from jaxprog.core.bounds import thermal_index as thermal_index
from jaxprog.core.fitting import Solution as Solution
from jaxprog.core.fitting import fit as fit
from jaxprog.core.fitting import log_likelihood as log_likelihood
from jaxprog.core.methods import MethodState as MethodState
from jaxprog.core.particles import ParticleHistory as ParticleHistory
from jaxprog.core.particles import particle_history as particle_history
from jaxprog.core.policies import evaluate_policy as evaluate_policy
from jaxprog.core.policies import optimise_policy as optimise_policy
from jaxprog.core.predicting import forecast as forecast
from jaxprog.core.predicting import lifetime as lifetime
from jaxprog.core.predicting import predict as predict
from jaxprog.core.simulating import simulate as simulate
from jaxprog.core.tracking import Smoothed as Smoothed
from jaxprog.core.tracking import State as State
from jaxprog.core.tracking import smooth as smooth
from jaxprog.core.tracking import track as track
from jaxprog.core.tracking import update as update
from jaxprog.life.fleet_life import Life as Life
from jaxprog.life.simulation import Truth as Truth
from jaxprog.model.events import Events as Events
from jaxprog.model.readings import Readings as Readings
from jaxprog.model.status import Status as Status
from jaxprog.policies.rates import PolicyRates as PolicyRates
from jaxprog.policies.search import PolicyOptimum as PolicyOptimum
