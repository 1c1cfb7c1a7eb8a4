"""Remaining useful life from degradation readings, for whole fleets, in JAX."""

import importlib.metadata as _metadata
from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from jaxprog import core as core
from jaxprog import modelling as modelling
from jaxprog.api.bounding import compare_models as compare_models
from jaxprog.api.bounding import life_bounds as life_bounds
from jaxprog.api.bounding import thermal_index as thermal_index
from jaxprog.api.diagnosing import diagnose as diagnose
from jaxprog.api.fitting import fit as fit
from jaxprog.api.life_tables import kaplan_meier as kaplan_meier
from jaxprog.api.partitions import predict_partitions as predict_partitions
from jaxprog.api.predicting import forecast as forecast
from jaxprog.api.predicting import lifetime as lifetime
from jaxprog.api.predicting import predict as predict
from jaxprog.api.refitting import refit as refit
from jaxprog.api.shelf_life import shelf_life as shelf_life
from jaxprog.api.simulating import simulate as simulate
from jaxprog.api.tracking import retire as retire
from jaxprog.api.tracking import smooth as smooth
from jaxprog.api.tracking import track as track
from jaxprog.api.tracking import update as update
from jaxprog.data.examples import alloy_a as alloy_a
from jaxprog.data.fleet import Fleet as Fleet
from jaxprog.errors import InputError as InputError
from jaxprog.errors import JaxprogWarning as JaxprogWarning
from jaxprog.evaluation import metrics as metrics
from jaxprog.evaluation.backtest import Backtest as Backtest
from jaxprog.evaluation.backtesting import backtest as backtest
from jaxprog.inference.filters.gaussian import KalmanFilter as KalmanFilter
from jaxprog.inference.filters.particle import ParticleFilter as ParticleFilter
from jaxprog.inference.filters.proposals import Proposal as Proposal
from jaxprog.inference.filters.rao_blackwell import RaoBlackwellisedFilter as RaoBlackwellisedFilter
from jaxprog.inference.filters.sigma_points import CubatureFilter as CubatureFilter
from jaxprog.inference.filters.sigma_points import UnscentedFilter as UnscentedFilter
from jaxprog.inference.fitting.em import EM as EM
from jaxprog.inference.fitting.iterated import IteratedFiltering as IteratedFiltering
from jaxprog.inference.fitting.laplace import Laplace as Laplace
from jaxprog.inference.fitting.likelihood import MaximumLikelihood as MaximumLikelihood
from jaxprog.inference.fitting.nuts import NUTS as NUTS
from jaxprog.inference.fitting.particle_gibbs import ParticleGibbs as ParticleGibbs
from jaxprog.inference.fitting.pmmh import PMMH as PMMH
from jaxprog.inference.fitting.stochastic_em import StochasticEM as StochasticEM
from jaxprog.io.reading import read as read
from jaxprog.io.reading import read_events as read_events
from jaxprog.io.reading import read_lives as read_lives
from jaxprog.io.storage import load as load
from jaxprog.io.storage import save as save
from jaxprog.methods.auto.selection import Auto as Auto
from jaxprog.methods.fleet_curve.training import FleetCurve as FleetCurve
from jaxprog.methods.fusion.capacity import CapacityMap as CapacityMap
from jaxprog.methods.fusion.forecasters import FeedForward as FeedForward
from jaxprog.methods.fusion.forecasters import Forecaster as Forecaster
from jaxprog.methods.fusion.forecasters import NeuroFuzzy as NeuroFuzzy
from jaxprog.methods.fusion.forecasters import RecurrentNeuroFuzzy as RecurrentNeuroFuzzy
from jaxprog.methods.fusion.modes import CalibratedFusion as CalibratedFusion
from jaxprog.methods.fusion.modes import PaperFusion as PaperFusion
from jaxprog.methods.fusion.predictor import Fusion as Fusion
from jaxprog.methods.refits import Refits as Refits
from jaxprog.methods.regression.predictor import LifeRegression as LifeRegression
from jaxprog.methods.state_space.simulation import SimulatedFleet as SimulatedFleet
from jaxprog.model.base import Model as Model
from jaxprog.model.clocks import ExponentialClock as ExponentialClock
from jaxprog.model.clocks import LinearClock as LinearClock
from jaxprog.model.clocks import PowerClock as PowerClock
from jaxprog.model.regimes import RegimeModel as RegimeModel
from jaxprog.model.schedules import Schedule as Schedule
from jaxprog.model.stress import Arrhenius as Arrhenius
from jaxprog.model.stress import InversePower as InversePower
from jaxprog.model.stress import LogLinear as LogLinear
from jaxprog.model.student import StudentT as StudentT
from jaxprog.models.battery import Battery as Battery
from jaxprog.models.capacitor import Capacitor as Capacitor
from jaxprog.models.capacitor import EsrCurve as EsrCurve
from jaxprog.models.exponential import ExponentialDecay as ExponentialDecay
from jaxprog.models.exponential import ExponentialPath as ExponentialPath
from jaxprog.models.joint.model import JointModel as JointModel
from jaxprog.models.paths.model import PathModel as PathModel
from jaxprog.models.physics.fade import BatteryFade as BatteryFade
from jaxprog.models.physics.paris import ParisLaw as ParisLaw
from jaxprog.models.physics.stress_laws import CoffinManson as CoffinManson
from jaxprog.models.physics.stress_laws import Peck as Peck
from jaxprog.models.shocks import ShockProcess as ShockProcess
from jaxprog.models.state_space import RateModel as RateModel
from jaxprog.models.state_space import StateSpaceModel as StateSpaceModel
from jaxprog.models.two_phase import TwoPhaseProcess as TwoPhaseProcess
from jaxprog.models.varying import Varying as Varying
from jaxprog.models.wear.gamma import GammaProcess as GammaProcess
from jaxprog.models.wear.inverse_gaussian import InverseGaussianProcess as InverseGaussianProcess
from jaxprog.models.wear.quadrature import Quadrature as Quadrature
from jaxprog.models.wiener.adaptive import AdaptiveWiener as AdaptiveWiener
from jaxprog.models.wiener.process import WienerProcess as WienerProcess
from jaxprog.qualification.stability import ShelfLife as ShelfLife
from jaxprog.qualification.tm21.projection import LumenProjection as LumenProjection
from jaxprog.qualification.tm21.projection import tm21 as tm21
from jaxprog.qualification.tm21.projection import tm21_interpolate as tm21_interpolate
from jaxprog.qualification.tm21.projection import tm21_per_unit as tm21_per_unit
from jaxprog.reports import report as report
from jaxprog.results.diagnostics import Diagnostics as Diagnostics
from jaxprog.results.fit import Fit as Fit
from jaxprog.results.fit import Posterior as Posterior
from jaxprog.results.remaining import RemainingLife as RemainingLife
from jaxprog.results.state import History as History
from jaxprog.results.state import State as State
from jaxprog.runtime.batching import batching as batching
from jaxprog.runtime.cache_folder import enable_cache as enable_cache
from jaxprog.studies.planning import Plan as Plan
from jaxprog.studies.planning import plan as plan
from jaxprog.studies.result import Study as Study
from jaxprog.studies.running import study as study
from jaxprog.survival.lives.training import LifeDistribution as LifeDistribution
from jaxprog.survival.predictor import SurvivalEnsemble as SurvivalEnsemble

__version__ = _metadata.version("jaxprog")


def __getattr__(name: str) -> _ModuleType:
    # Matplotlib is slow to import, so `jp.plots` loads on first use.
    if name == "plots":
        return _import_module("jaxprog.plots")
    raise AttributeError(f"module 'jaxprog' has no attribute {name!r}")
