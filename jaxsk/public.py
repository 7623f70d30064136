"""Every public name. `import jaxsk` offers these, and they keep working in later releases."""

from jaxsk.analysis.checks import Check
from jaxsk.analysis.floor import fuel_floor
from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.margins import Margins, margins
from jaxsk.analysis.linear.state_space import linearize
from jaxsk.analysis.linear.step_check import CoarseStep, check_step
from jaxsk.analysis.proposal import propose
from jaxsk.control.base import AbstractLaw, Model, Observation
from jaxsk.control.laws.bandwidth_sliding_mode import BandwidthSlidingMode
from jaxsk.control.laws.discrete_lqr import DiscreteLQR
from jaxsk.control.laws.han_adrc import HanADRC
from jaxsk.control.laws.linear_adrc import LinearADRC
from jaxsk.control.laws.lqg import LQG
from jaxsk.control.laws.lqr import LQR
from jaxsk.control.laws.mean_elements import MeanElements
from jaxsk.control.laws.nonlinear_adrc import NonlinearADRC
from jaxsk.control.laws.observer_lqr import ObserverLQR
from jaxsk.control.laws.output_regulation import OutputRegulation
from jaxsk.control.laws.pid import PID
from jaxsk.control.laws.sdre import SDRE
from jaxsk.control.laws.sliding_mode import SlidingMode
from jaxsk.control.laws.super_twisting import SuperTwisting
from jaxsk.control.laws.target_point import TargetPoint
from jaxsk.control.laws.unstable_mode import UnstableMode
from jaxsk.control.laws.x_crossing import XCrossing
from jaxsk.control.riccati import solve_care
from jaxsk.control.scheduled import Scheduled
from jaxsk.control.schedules import MLP, AbstractSchedule, Recurrent, Rule
from jaxsk.control.sizing import Sizing
from jaxsk.core import smooth
from jaxsk.core.distributions import Choice, LogUniform, Normal, Uniform
from jaxsk.core.errors import InputError
from jaxsk.core.fields import gain, quantity
from jaxsk.core.units import Units
from jaxsk.export.flight_law import FlightLaw
from jaxsk.export.writing import Exported, export_law
from jaxsk.io.config.gains import save_gains
from jaxsk.io.config.scenarios import load
from jaxsk.io.formats.catalogue import read_orbits
from jaxsk.io.formats.kernels import load_ephemeris
from jaxsk.io.formats.oem import write_oem
from jaxsk.io.formats.orbit_files import follow_trajectory
from jaxsk.io.store.results import Checkpoint
from jaxsk.models.dynamics.base import AbstractDisturbance, AbstractDynamics, Instant
from jaxsk.models.dynamics.cr3bp import CR3BP
from jaxsk.models.dynamics.disturbances import (
    ConstantBias,
    PeriodicBias,
    ProcessNoise,
    SolarPressure,
)
from jaxsk.models.dynamics.earth import Atmosphere
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.dynamics.er3bp import ER3BP
from jaxsk.models.dynamics.kicks import Kick
from jaxsk.models.dynamics.leader import Leader
from jaxsk.models.dynamics.low_orbit import DifferentialDrag, DifferentialJ2, Drag
from jaxsk.models.dynamics.perturbations import Eccentricity, ThirdBody
from jaxsk.models.dynamics.relative import Hill, RelativeCR3BP
from jaxsk.models.hardware.actuator import AbstractActuator, Firing
from jaxsk.models.hardware.burns import Burns
from jaxsk.models.hardware.dipoles import Dipoles
from jaxsk.models.hardware.faults import Fault, SensorOutage
from jaxsk.models.hardware.keep_out import KeepOut
from jaxsk.models.hardware.sensor import AbstractSensor, Sensor
from jaxsk.models.hardware.thrusters import Thrusters
from jaxsk.models.navigation.base import AbstractNavigator, Fix, OnBoard
from jaxsk.models.navigation.kalman import KalmanFilter
from jaxsk.models.orbits.coasts import earth_orbit
from jaxsk.models.orbits.families import find_orbit
from jaxsk.models.orbits.formations import element_differences, projected_circle, relative_elements
from jaxsk.models.orbits.fourier import Fourier, spinning_pair
from jaxsk.models.orbits.periodic import PeriodicOrbit, correct_orbit
from jaxsk.models.orbits.reference import AbstractReference, FixedPoint, Target
from jaxsk.models.orbits.resonant import resonant_halo
from jaxsk.models.orbits.richardson import lissajous, richardson_halo
from jaxsk.models.orbits.shooting import into_ephemeris
from jaxsk.models.orbits.sunlit import in_sunlight
from jaxsk.optimize.family import learn_family
from jaxsk.optimize.learn import learn
from jaxsk.optimize.pareto import pareto
from jaxsk.optimize.ranking import tune_all
from jaxsk.optimize.result import Family, Front, Learning, Ranking, Tuning
from jaxsk.optimize.tune import tune
from jaxsk.report.plot import plot
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.metrics import Status
from jaxsk.simulation.result import History, Result
from jaxsk.simulation.run import Run
from jaxsk.simulation.scenario import Injection, Scenario
from jaxsk.simulation.simulate import simulate

__all__ = [
    "CR3BP",
    "ER3BP",
    "LQG",
    "LQR",
    "MLP",
    "PID",
    "SDRE",
    "AbstractActuator",
    "AbstractDisturbance",
    "AbstractDynamics",
    "AbstractLaw",
    "AbstractNavigator",
    "AbstractReference",
    "AbstractSchedule",
    "AbstractSensor",
    "Atmosphere",
    "BandwidthSlidingMode",
    "Burns",
    "Check",
    "Checkpoint",
    "Choice",
    "CoarseStep",
    "ConstantBias",
    "DifferentialDrag",
    "DifferentialJ2",
    "Dipoles",
    "DiscreteLQR",
    "Drag",
    "EarthOrbit",
    "Eccentricity",
    "Ephemeris",
    "Evaluation",
    "Exported",
    "Family",
    "Fault",
    "Firing",
    "Fix",
    "FixedPoint",
    "FlightLaw",
    "Fourier",
    "Front",
    "HanADRC",
    "Hill",
    "History",
    "Injection",
    "InputError",
    "Instant",
    "KalmanFilter",
    "KeepOut",
    "Kick",
    "Leader",
    "Learning",
    "Limit",
    "LinearADRC",
    "LogUniform",
    "Margins",
    "MeanElements",
    "Model",
    "NonlinearADRC",
    "Normal",
    "Observation",
    "ObserverLQR",
    "OnBoard",
    "OutputRegulation",
    "PeriodicBias",
    "PeriodicOrbit",
    "ProcessNoise",
    "Ranking",
    "Recurrent",
    "RelativeCR3BP",
    "Result",
    "Rule",
    "Run",
    "Scenario",
    "Scheduled",
    "Sensor",
    "SensorOutage",
    "Sizing",
    "SlidingMode",
    "SolarPressure",
    "Status",
    "SuperTwisting",
    "Target",
    "TargetPoint",
    "ThirdBody",
    "Thrusters",
    "Tuning",
    "Uniform",
    "Units",
    "UnstableMode",
    "XCrossing",
    "check_step",
    "correct_orbit",
    "earth_orbit",
    "element_differences",
    "evaluate",
    "export_law",
    "find_orbit",
    "follow_trajectory",
    "fuel_floor",
    "gain",
    "in_sunlight",
    "into_ephemeris",
    "learn",
    "learn_family",
    "linearize",
    "lissajous",
    "load",
    "load_ephemeris",
    "margins",
    "pareto",
    "plot",
    "projected_circle",
    "propose",
    "quantity",
    "read_orbits",
    "relative_elements",
    "resonant_halo",
    "richardson_halo",
    "save_gains",
    "simulate",
    "smooth",
    "solve_care",
    "spinning_pair",
    "tune",
    "tune_all",
    "write_oem",
]
