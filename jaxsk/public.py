"""Every public name. `import jaxsk` offers these, and they keep working in later releases."""

from jaxsk.control.bandwidth_sliding_mode import BandwidthSlidingMode
from jaxsk.control.base import AbstractLaw, Model, Observation
from jaxsk.control.discrete_lqr import DiscreteLQR
from jaxsk.control.han_adrc import HanADRC
from jaxsk.control.linear_adrc import LinearADRC
from jaxsk.control.lqg import LQG
from jaxsk.control.lqr import LQR
from jaxsk.control.nonlinear_adrc import NonlinearADRC
from jaxsk.control.observer_lqr import ObserverLQR
from jaxsk.control.output_regulation import OutputRegulation
from jaxsk.control.pid import PID
from jaxsk.control.riccati import solve_care
from jaxsk.control.scheduled import Scheduled
from jaxsk.control.schedules import AbstractSchedule
from jaxsk.control.sdre import SDRE
from jaxsk.control.sizing import Sizing
from jaxsk.control.sliding_mode import SlidingMode
from jaxsk.control.super_twisting import SuperTwisting
from jaxsk.control.target_point import TargetPoint
from jaxsk.core import smooth
from jaxsk.core.distributions import Choice, LogUniform, Normal, Uniform
from jaxsk.core.errors import InputError
from jaxsk.core.fields import gain, quantity
from jaxsk.core.units import Units
from jaxsk.dynamics.base import AbstractDisturbance, AbstractDynamics
from jaxsk.dynamics.cr3bp import CR3BP
from jaxsk.files.catalogue import read_orbits
from jaxsk.files.gains import save_gains
from jaxsk.files.oem import write_oem
from jaxsk.files.results import Checkpoint
from jaxsk.files.scenarios import load
from jaxsk.hardware.faults import Fault
from jaxsk.hardware.sensor import Sensor
from jaxsk.hardware.thrusters import Thrusters
from jaxsk.optimize.floor import fuel_floor
from jaxsk.optimize.goals import Limit
from jaxsk.optimize.learn import learn
from jaxsk.optimize.pareto import pareto
from jaxsk.optimize.ranking import tune_all
from jaxsk.optimize.tune import tune
from jaxsk.orbits.families import find_orbit
from jaxsk.orbits.fourier import Fourier
from jaxsk.orbits.reference import FixedPoint
from jaxsk.report.plot import plot
from jaxsk.simulation.evaluate import evaluate
from jaxsk.simulation.flight_law import FlightLaw
from jaxsk.simulation.margins import margins
from jaxsk.simulation.proposal import propose
from jaxsk.simulation.run import Run
from jaxsk.simulation.scenario import Injection, Scenario
from jaxsk.simulation.simulate import simulate
from jaxsk.simulation.step_check import check_step
from jaxsk.simulation.tally import Status

__all__ = [
    "CR3BP",
    "LQG",
    "LQR",
    "PID",
    "SDRE",
    "AbstractDisturbance",
    "AbstractDynamics",
    "AbstractLaw",
    "AbstractSchedule",
    "BandwidthSlidingMode",
    "Checkpoint",
    "Choice",
    "DiscreteLQR",
    "Fault",
    "FixedPoint",
    "FlightLaw",
    "Fourier",
    "HanADRC",
    "Injection",
    "InputError",
    "Limit",
    "LinearADRC",
    "LogUniform",
    "Model",
    "NonlinearADRC",
    "Normal",
    "Observation",
    "ObserverLQR",
    "OutputRegulation",
    "Run",
    "Scenario",
    "Scheduled",
    "Sensor",
    "Sizing",
    "SlidingMode",
    "Status",
    "SuperTwisting",
    "TargetPoint",
    "Thrusters",
    "Uniform",
    "Units",
    "check_step",
    "evaluate",
    "find_orbit",
    "fuel_floor",
    "gain",
    "learn",
    "load",
    "margins",
    "pareto",
    "plot",
    "propose",
    "quantity",
    "read_orbits",
    "save_gains",
    "simulate",
    "smooth",
    "solve_care",
    "tune",
    "tune_all",
    "write_oem",
]
