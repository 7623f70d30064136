"""The words by which scenario files name the parts."""

from jaxsk.control.base import AbstractLaw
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
from jaxsk.models.dynamics import disturbances
from jaxsk.models.dynamics.base import AbstractDisturbance
from jaxsk.models.dynamics.kicks import Kick
from jaxsk.models.dynamics.low_orbit import DifferentialDrag, DifferentialJ2, Drag
from jaxsk.models.dynamics.perturbations import Eccentricity, ThirdBody
from jaxsk.models.hardware.actuator import AbstractActuator
from jaxsk.models.hardware.burns import Burns
from jaxsk.models.hardware.dipoles import Dipoles
from jaxsk.models.hardware.thrusters import Thrusters
from jaxsk.models.navigation.base import AbstractNavigator
from jaxsk.models.navigation.kalman import KalmanFilter

LAWS: dict[str, type[AbstractLaw]] = {
    "linear-adrc": LinearADRC,
    "nonlinear-adrc": NonlinearADRC,
    "pid": PID,
    "lqr": LQR,
    "lqg": LQG,
    "observer-lqr": ObserverLQR,
    "sdre": SDRE,
    "sliding-mode": SlidingMode,
    "super-twisting": SuperTwisting,
    "output-regulation": OutputRegulation,
    "mean-elements": MeanElements,
    "target-point": TargetPoint,
    "discrete-lqr": DiscreteLQR,
    "x-crossing": XCrossing,
    "unstable-mode": UnstableMode,
}
#: These kinds build this class, unless the table has a key that only the class in `LAWS` has.
BANDWIDTH_FORMS: dict[str, type[AbstractLaw]] = {
    "nonlinear-adrc": HanADRC,
    "sliding-mode": BandwidthSlidingMode,
}
DISTURBANCES: dict[str, type[AbstractDisturbance]] = {
    "solar-pressure": disturbances.SolarPressure,
    "constant": disturbances.ConstantBias,
    "periodic": disturbances.PeriodicBias,
    "process-noise": disturbances.ProcessNoise,
    "eccentricity": Eccentricity,
    "third-body": ThirdBody,
    "differential-j2": DifferentialJ2,
    "differential-drag": DifferentialDrag,
    "drag": Drag,
    "kick": Kick,
}
SPACECRAFT: dict[str, type[AbstractActuator]] = {
    "thrusters": Thrusters,
    "impulsive": Burns,
    "dipoles": Dipoles,
}

NAVIGATORS: dict[str, type[AbstractNavigator]] = {"kalman": KalmanFilter}

#: The key that each kind of fault must give.
FAULTS = {
    "outage": None,
    "stuck": "stuck_at",
    "loss-of-effectiveness": "loss",
    "sensor-outage": None,
}
