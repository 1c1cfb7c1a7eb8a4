"""What a subclass of `Model` is written with."""

from jaxprog.model.base import Step as Step
from jaxprog.model.beliefs import Gaussian as Gaussian
from jaxprog.model.law import Law as Law
from jaxprog.model.law import Limit as Limit
from jaxprog.model.parameters import positive as positive
from jaxprog.model.parameters import real as real
from jaxprog.model.parameters import setting as setting
from jaxprog.model.scale import LEVEL as LEVEL
from jaxprog.model.scale import PER_TIME as PER_TIME
from jaxprog.model.scale import RATE as RATE
from jaxprog.model.scale import TIME as TIME
from jaxprog.model.scale import VALUE as VALUE
from jaxprog.model.scale import Dimension as Dimension
from jaxprog.numerics import draws as draws
from jaxprog.numerics.special import safe_sqrt as safe_sqrt
