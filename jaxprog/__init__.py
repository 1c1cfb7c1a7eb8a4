"""Remaining useful life from degradation readings, for whole fleets, in JAX."""

import importlib.metadata as _metadata
from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from jaxprog import modelling as modelling
from jaxprog.data.examples import alloy_a as alloy_a
from jaxprog.data.fleet import Fleet as Fleet
from jaxprog.data.reading import read as read
from jaxprog.errors import InputError as InputError
from jaxprog.errors import JaxprogWarning as JaxprogWarning
from jaxprog.evaluation import metrics as metrics
from jaxprog.evaluation.backtest import Backtest as Backtest
from jaxprog.filters import increments as _increments  # noqa: F401 (registers its filter)
from jaxprog.filters.history import History as History
from jaxprog.filters.kalman import KalmanFilter as KalmanFilter
from jaxprog.filters.particle import ParticleFilter as ParticleFilter
from jaxprog.filters.proposals import Proposal as Proposal
from jaxprog.filters.sigma_points import CubatureFilter as CubatureFilter
from jaxprog.filters.sigma_points import UnscentedFilter as UnscentedFilter
from jaxprog.filters.state import State as State
from jaxprog.fitting.em import EM as EM
from jaxprog.fitting.laplace import Laplace as Laplace
from jaxprog.fitting.likelihood import MaximumLikelihood as MaximumLikelihood
from jaxprog.fitting.nuts import NUTS as NUTS
from jaxprog.fitting.posterior import Posterior as Posterior
from jaxprog.fitting.quadrature import Quadrature as Quadrature
from jaxprog.fitting.result import Fit as Fit
from jaxprog.fitting.stochastic_em import StochasticEM as StochasticEM
from jaxprog.fusion.forecasters import FeedForward as FeedForward
from jaxprog.fusion.forecasters import Forecaster as Forecaster
from jaxprog.fusion.forecasters import NeuroFuzzy as NeuroFuzzy
from jaxprog.fusion.forecasters import RecurrentNeuroFuzzy as RecurrentNeuroFuzzy
from jaxprog.fusion.modes import CalibratedFusion as CalibratedFusion
from jaxprog.fusion.modes import PaperFusion as PaperFusion
from jaxprog.fusion.predictor import Fusion as Fusion
from jaxprog.life.fleet_curve import FleetCurve as FleetCurve
from jaxprog.life.loads import Schedule as Schedule
from jaxprog.life.refits import Refits as Refits
from jaxprog.life.regression import LifeRegression as LifeRegression
from jaxprog.life.remaining import RemainingLife as RemainingLife
from jaxprog.life.simulation import SimulatedFleet as SimulatedFleet
from jaxprog.life.tm21 import LumenProjection as LumenProjection
from jaxprog.life.tm21 import tm21 as tm21
from jaxprog.life.tm21 import tm21_interpolate as tm21_interpolate
from jaxprog.life.tm21 import tm21_per_unit as tm21_per_unit
from jaxprog.models.adaptive_wiener import AdaptiveWiener as AdaptiveWiener
from jaxprog.models.base import Model as Model
from jaxprog.models.battery import Battery as Battery
from jaxprog.models.battery import CapacityMap as CapacityMap
from jaxprog.models.capacitor import Capacitor as Capacitor
from jaxprog.models.clocks import ExponentialClock as ExponentialClock
from jaxprog.models.clocks import LinearClock as LinearClock
from jaxprog.models.clocks import PowerClock as PowerClock
from jaxprog.models.esr_curve import EsrCurve as EsrCurve
from jaxprog.models.exponential import ExponentialDecay as ExponentialDecay
from jaxprog.models.exponential import ExponentialPath as ExponentialPath
from jaxprog.models.gamma import GammaProcess as GammaProcess
from jaxprog.models.inverse_gaussian import InverseGaussianProcess as InverseGaussianProcess
from jaxprog.models.state_space import StateSpaceModel as StateSpaceModel
from jaxprog.models.stress import Arrhenius as Arrhenius
from jaxprog.models.stress import InversePower as InversePower
from jaxprog.models.stress import LogLinear as LogLinear
from jaxprog.models.student import StudentT as StudentT
from jaxprog.models.wiener import WienerProcess as WienerProcess
from jaxprog.numerics.batching import batching as batching
from jaxprog.storage import load as load
from jaxprog.storage import save as save
from jaxprog.studies.result import Study as Study
from jaxprog.studies.running import study as study
from jaxprog.workflow.auto import Auto as Auto
from jaxprog.workflow.backtesting import backtest as backtest
from jaxprog.workflow.fitting import fit as fit
from jaxprog.workflow.lifetime import lifetime as lifetime
from jaxprog.workflow.predicting import forecast as forecast
from jaxprog.workflow.predicting import predict as predict
from jaxprog.workflow.refitting import refit as refit
from jaxprog.workflow.simulating import simulate as simulate
from jaxprog.workflow.tracking import smooth as smooth
from jaxprog.workflow.tracking import track as track
from jaxprog.workflow.tracking import update as update

__version__ = _metadata.version("jaxprog")


def __getattr__(name: str) -> _ModuleType:
    # Matplotlib is slow to import, so `jp.plots` loads on first use.
    if name == "plots":
        return _import_module("jaxprog.plots")
    raise AttributeError(f"module 'jaxprog' has no attribute {name!r}")
