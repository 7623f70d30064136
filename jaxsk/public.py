"""Every public name. `import jaxsk` offers these, and they keep working in later releases."""

from jaxsk.analysis.checks import Check as Check
from jaxsk.analysis.floor import fuel_floor as fuel_floor
from jaxsk.analysis.goals import Limit as Limit
from jaxsk.analysis.linear.margins import Margins as Margins, margins as margins
from jaxsk.analysis.linear.state_space import linearize as linearize
from jaxsk.analysis.linear.step_check import CoarseStep as CoarseStep, check_step as check_step
from jaxsk.analysis.proposal import propose as propose
from jaxsk.control.base import (
    AbstractLaw as AbstractLaw,
    Model as Model,
    Observation as Observation,
)
from jaxsk.control.laws.bandwidth_sliding_mode import BandwidthSlidingMode as BandwidthSlidingMode
from jaxsk.control.laws.discrete_lqr import DiscreteLQR as DiscreteLQR
from jaxsk.control.laws.han_adrc import HanADRC as HanADRC
from jaxsk.control.laws.linear_adrc import LinearADRC as LinearADRC
from jaxsk.control.laws.lqg import LQG as LQG
from jaxsk.control.laws.lqr import LQR as LQR
from jaxsk.control.laws.mean_elements import MeanElements as MeanElements
from jaxsk.control.laws.nonlinear_adrc import NonlinearADRC as NonlinearADRC
from jaxsk.control.laws.observer_lqr import ObserverLQR as ObserverLQR
from jaxsk.control.laws.output_regulation import OutputRegulation as OutputRegulation
from jaxsk.control.laws.pid import PID as PID
from jaxsk.control.laws.sdre import SDRE as SDRE
from jaxsk.control.laws.sliding_mode import SlidingMode as SlidingMode
from jaxsk.control.laws.super_twisting import SuperTwisting as SuperTwisting
from jaxsk.control.laws.target_point import TargetPoint as TargetPoint
from jaxsk.control.laws.unstable_mode import UnstableMode as UnstableMode
from jaxsk.control.laws.x_crossing import XCrossing as XCrossing
from jaxsk.control.riccati import solve_care as solve_care
from jaxsk.control.scheduled import Scheduled as Scheduled
from jaxsk.control.schedules import (
    MLP as MLP,
    AbstractSchedule as AbstractSchedule,
    Recurrent as Recurrent,
    Rule as Rule,
)
from jaxsk.control.sizing import Sizing as Sizing
from jaxsk.core import smooth as smooth
from jaxsk.core.distributions import (
    Choice as Choice,
    LogUniform as LogUniform,
    Normal as Normal,
    Uniform as Uniform,
)
from jaxsk.core.errors import InputError as InputError
from jaxsk.core.fields import gain as gain, quantity as quantity
from jaxsk.core.units import Units as Units
from jaxsk.export.flight_law import FlightLaw as FlightLaw
from jaxsk.export.writing import Exported as Exported, export_law as export_law
from jaxsk.io.config.gains import save_gains as save_gains
from jaxsk.io.config.scenarios import load as load
from jaxsk.io.formats.catalogue import read_orbits as read_orbits
from jaxsk.io.formats.kernels import load_ephemeris as load_ephemeris
from jaxsk.io.formats.oem import write_oem as write_oem
from jaxsk.io.formats.orbit_files import follow_trajectory as follow_trajectory
from jaxsk.io.store.results import Checkpoint as Checkpoint
from jaxsk.models.dynamics.base import (
    AbstractDisturbance as AbstractDisturbance,
    AbstractDynamics as AbstractDynamics,
    Instant as Instant,
)
from jaxsk.models.dynamics.cr3bp import CR3BP as CR3BP
from jaxsk.models.dynamics.disturbances import (
    ConstantBias as ConstantBias,
    PeriodicBias as PeriodicBias,
    ProcessNoise as ProcessNoise,
    SolarPressure as SolarPressure,
)
from jaxsk.models.dynamics.earth import Atmosphere as Atmosphere
from jaxsk.models.dynamics.earth_orbit import EarthOrbit as EarthOrbit
from jaxsk.models.dynamics.ephemeris import Ephemeris as Ephemeris
from jaxsk.models.dynamics.er3bp import ER3BP as ER3BP
from jaxsk.models.dynamics.kicks import Kick as Kick
from jaxsk.models.dynamics.leader import Leader as Leader
from jaxsk.models.dynamics.low_orbit import (
    DifferentialDrag as DifferentialDrag,
    DifferentialJ2 as DifferentialJ2,
    Drag as Drag,
)
from jaxsk.models.dynamics.perturbations import Eccentricity as Eccentricity, ThirdBody as ThirdBody
from jaxsk.models.dynamics.relative import Hill as Hill, RelativeCR3BP as RelativeCR3BP
from jaxsk.models.hardware.actuator import AbstractActuator as AbstractActuator, Firing as Firing
from jaxsk.models.hardware.burns import Burns as Burns
from jaxsk.models.hardware.dipoles import Dipoles as Dipoles
from jaxsk.models.hardware.faults import Fault as Fault, SensorOutage as SensorOutage
from jaxsk.models.hardware.keep_out import KeepOut as KeepOut
from jaxsk.models.hardware.sensor import AbstractSensor as AbstractSensor, Sensor as Sensor
from jaxsk.models.hardware.thrusters import Thrusters as Thrusters
from jaxsk.models.navigation.base import (
    AbstractNavigator as AbstractNavigator,
    Fix as Fix,
    OnBoard as OnBoard,
)
from jaxsk.models.navigation.kalman import KalmanFilter as KalmanFilter
from jaxsk.models.orbits.coasts import earth_orbit as earth_orbit
from jaxsk.models.orbits.families import find_orbit as find_orbit
from jaxsk.models.orbits.formations import (
    element_differences as element_differences,
    projected_circle as projected_circle,
    relative_elements as relative_elements,
)
from jaxsk.models.orbits.fourier import Fourier as Fourier, spinning_pair as spinning_pair
from jaxsk.models.orbits.periodic import (
    PeriodicOrbit as PeriodicOrbit,
    correct_orbit as correct_orbit,
)
from jaxsk.models.orbits.reference import (
    AbstractReference as AbstractReference,
    FixedPoint as FixedPoint,
    Target as Target,
)
from jaxsk.models.orbits.resonant import resonant_halo as resonant_halo
from jaxsk.models.orbits.richardson import (
    lissajous as lissajous,
    richardson_halo as richardson_halo,
)
from jaxsk.models.orbits.shooting import into_ephemeris as into_ephemeris
from jaxsk.models.orbits.sunlit import in_sunlight as in_sunlight
from jaxsk.optimize.family import learn_family as learn_family
from jaxsk.optimize.learn import learn as learn
from jaxsk.optimize.pareto import pareto as pareto
from jaxsk.optimize.ranking import tune_all as tune_all
from jaxsk.optimize.result import (
    Family as Family,
    Front as Front,
    Learning as Learning,
    Ranking as Ranking,
    Tuning as Tuning,
)
from jaxsk.optimize.tune import tune as tune
from jaxsk.report.plot import plot as plot
from jaxsk.simulation.batches import evaluate as evaluate
from jaxsk.simulation.evaluation import Evaluation as Evaluation
from jaxsk.simulation.metrics import Status as Status
from jaxsk.simulation.result import History as History, Result as Result
from jaxsk.simulation.run import Run as Run
from jaxsk.simulation.scenario import Injection as Injection, Scenario as Scenario
from jaxsk.simulation.simulate import simulate as simulate
