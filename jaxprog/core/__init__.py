"""The pure core: jaxprog's verbs on arrays, for use inside `jit`, `vmap` and `grad`.

Everything that goes in or comes out is a pytree of JAX arrays, in the floating-point type in force. The core raises
only for the form of its arguments, and never warns: trouble with a unit's values is a `Status`.
"""

from jaxprog.core.events import Events as Events
from jaxprog.core.life import Life as Life
from jaxprog.core.qualification.bounds import Bounds as Bounds
from jaxprog.core.qualification.bounds import Interval as Interval
from jaxprog.core.qualification.bounds import life_bounds as life_bounds
from jaxprog.core.qualification.bounds import thermal_index as thermal_index
from jaxprog.core.readings import Readings as Readings
from jaxprog.core.simulation import Truth as Truth
from jaxprog.core.status import Status as Status
from jaxprog.core.verbs.fitting import Solution as Solution
from jaxprog.core.verbs.fitting import fit as fit
from jaxprog.core.verbs.fitting import log_likelihood as log_likelihood
from jaxprog.core.verbs.predicting import forecast as forecast
from jaxprog.core.verbs.predicting import lifetime as lifetime
from jaxprog.core.verbs.predicting import predict as predict
from jaxprog.core.verbs.simulating import simulate as simulate
from jaxprog.core.verbs.tracking import Smoothed as Smoothed
from jaxprog.core.verbs.tracking import State as State
from jaxprog.core.verbs.tracking import smooth as smooth
from jaxprog.core.verbs.tracking import track as track
from jaxprog.core.verbs.tracking import update as update
