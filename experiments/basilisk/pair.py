"""Two spacecraft in Basilisk, under zonal gravity. Nothing here needs the network."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from Basilisk.architecture import messaging, sysModel
from Basilisk.fswAlgorithms import meanOEFeedback
from Basilisk.simulation import extForceTorque, gravityEffector, simpleNav, spacecraft
from Basilisk.utilities import SimulationBaseClass, orbitalMotion

GM = 3.986004418e14
RADIUS = 6378137.0
ZONALS = {2: 1.08262668e-3, 3: -2.53265649e-6, 4: -1.61962159e-6}
#: Makes a Basilisk module, and returns it with its force message, from the two navigation messages.
Controller = Callable[[Any, Any], tuple[Any, Any]]


class LoopState(NamedTuple):
    """Inertial states in SI at every step, and the force that is held from each."""

    times: np.ndarray
    leader: np.ndarray
    follower: np.ndarray
    force: np.ndarray

    def delta_v(self, mass: float) -> float:
        return float(np.linalg.norm(self.force[:-1], axis=1) @ np.diff(self.times)) / mass


def fly(
    states: tuple[np.ndarray, np.ndarray],
    duration: float,
    step: float,
    controller: Controller | None = None,
    mass: float = 500.0,
    degree: int = 2,
) -> LoopState:
    simulation = SimulationBaseClass.SimBaseClass()
    simulation.CreateNewProcess("all").addTask(simulation.CreateNewTask("task", round(step * 1e9)))
    earth = _earth(degree)
    thruster = extForceTorque.ExtForceTorque()
    records = []
    fixes = []
    simulation.AddModelToTask("task", thruster, 4)  # it takes up the last step's command first
    for state in states:
        craft = spacecraft.Spacecraft()
        navigation = simpleNav.SimpleNav()
        craft.hub.mHub = mass
        craft.hub.r_CN_NInit = state[:3]
        craft.hub.v_CN_NInit = state[3:]
        craft.gravField.gravBodies = spacecraft.GravBodyVector([earth])
        navigation.scStateInMsg.subscribeTo(craft.scStateOutMsg)
        records.append(craft.scStateOutMsg.recorder())
        fixes.append(navigation.transOutMsg)
        for model, priority in ((craft, 3), (navigation, 2), (records[-1], 0)):
            simulation.AddModelToTask("task", model, priority)
    if controller is not None:
        craft.addDynamicEffector(thruster)
        module, command = controller(*fixes)
        thruster.cmdForceInertialInMsg.subscribeTo(command)
        simulation.AddModelToTask("task", module, 1)
        simulation.AddModelToTask("task", forces := command.recorder(), 0)
    simulation.InitializeSimulation()
    simulation.ConfigureStopTime(round(duration * 1e9))
    simulation.ExecuteSimulation()
    leader, follower = (np.c_[record.r_BN_N, record.v_BN_N] for record in records)
    force = np.zeros((len(leader), 3)) if controller is None else forces.forceRequestInertial
    return LoopState(records[0].times() / 1e9, leader, follower, np.array(force))


def _earth(degree: int) -> Any:
    field = gravityEffector.SphericalHarmonicsGravityModel()
    field.muBody = GM
    field.radEquator = RADIUS
    field.maxDeg = degree
    zonal = [1.0, 0.0, *(-ZONALS[n] / math.sqrt(2 * n + 1) for n in range(2, degree + 1))]
    field.cBar = [[value] + [0.0] * n for n, value in enumerate(zonal)]
    field.sBar = [[0.0] * (n + 1) for n in range(degree + 1)]
    earth = gravityEffector.GravBodyData()
    earth.planetName = "earth"
    earth.isCentralBody = True
    earth.mu = GM
    earth.radEquator = RADIUS
    earth.gravityModel = field
    return earth


def own_law(k: np.ndarray, differences: np.ndarray) -> Controller:
    """Basilisk's feedback on mean classical elements."""

    def make(leader: Any, follower: Any) -> tuple[Any, Any]:
        law = meanOEFeedback.meanOEFeedback()
        law.chiefTransInMsg.subscribeTo(leader)
        law.deputyTransInMsg.subscribeTo(follower)
        law.K = np.diag(k).ravel().tolist()
        law.targetDiffOeMean = list(differences)
        law.oeType = 0
        law.mu = GM
        law.req = RADIUS
        law.J2 = ZONALS[2]
        return law, law.forceOutMsg

    return make


def local_axes(leader: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leader's radial, along-track and normal axes as rows, and their spin in those axes."""
    radius = np.linalg.norm(leader[:3])
    momentum = np.cross(leader[:3], leader[3:])
    size = np.linalg.norm(momentum)
    up = leader[:3] / radius
    normal = momentum / size
    sideways = -3 * ZONALS[2] * GM * RADIUS**2 / radius**4 * up[2] * normal[2]  # J2 rolls them
    spin = np.array([radius * sideways / size, 0.0, size / radius**2])
    return np.array([up, np.cross(normal, up), normal]), spin


def relative(leader: np.ndarray, follower: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position and the velocity that jaxsk's flight software takes."""
    axes, spin = local_axes(leader)
    difference = follower - leader
    position = axes @ difference[:3]
    return position, axes @ difference[3:] - np.cross(spin, position)


class _Bridge(sysModel.SysModel):
    def __init__(self, law: Any, mass: float, step: float, fixes: tuple[Any, Any]) -> None:
        super().__init__()
        self.law = law
        self.mass = mass
        self.step = step
        self.readers = [fix.addSubscriber() for fix in fixes]
        self.command = messaging.CmdForceInertialMsg()

    def UpdateState(self, nanoseconds: int) -> None:
        leader, follower = (np.r_[fix.r_BN_N, fix.v_BN_N] for fix in (x() for x in self.readers))
        measured = nanoseconds / 1e9, *relative(leader, follower)
        if nanoseconds == 0:
            self.law.start(*measured)
        acceleration = self.law.step(*measured)
        axes, spin = local_axes(leader)
        # jaxsk holds a command in the turning axes and Basilisk in fixed ones, so aim half-way.
        acceleration = acceleration + np.cross(spin, acceleration) * self.step / 2
        payload = messaging.CmdForceInertialMsgPayload()
        payload.forceRequestInertial = (self.mass * acceleration @ axes).tolist()
        self.command.write(payload, nanoseconds, self.moduleID)


def exported_law(law: Any, mass: float, step: float) -> Controller:
    """`law` has the `start` and `step` of an export, and is called at every step."""

    def make(leader: Any, follower: Any) -> tuple[Any, Any]:
        bridge = _Bridge(law, mass, step, (leader, follower))
        return bridge, bridge.command

    return make


def element_error(flight: LoopState, differences: np.ndarray) -> float:
    """The largest at the end, by Basilisk's own mean elements."""

    def mean(state: np.ndarray) -> np.ndarray:
        osculating = orbitalMotion.rv2elem(GM, state[:3], state[3:])
        orbitalMotion.clMeanOscMap(
            RADIUS, ZONALS[2], osculating, m := orbitalMotion.ClassicElements(), -1
        )
        anomaly = orbitalMotion.E2M(orbitalMotion.f2E(m.f, m.e), m.e)
        return np.array([math.log(m.a), m.e, m.i, m.Omega, m.omega, anomaly])

    errors = mean(flight.follower[-1]) - mean(flight.leader[-1]) - differences
    return float(np.abs((errors + math.pi) % (2 * math.pi) - math.pi).max())


def from_elements(*elements: float) -> np.ndarray:
    """The state for a, e, i, the node, the argument of perigee and the true anomaly."""
    orbit = orbitalMotion.ClassicElements()
    orbit.a, orbit.e, orbit.i, orbit.Omega, orbit.omega, orbit.f = elements
    return np.concatenate(orbitalMotion.elem2rv(GM, orbit))


def example_states() -> tuple[np.ndarray, np.ndarray]:
    """Those of Basilisk's scenarioFormationMeanOEFeedback."""
    leader = np.array([11e6, 0.4, math.radians(10), 0.0, math.radians(70), 0.0])
    anomaly = orbitalMotion.E2f(orbitalMotion.M2E(6e-4, 0.4), 0.4)
    follower = leader + np.array([1100.0, 2e-4, -3e-4, 4e-4, 5e-4, anomaly])
    return from_elements(*leader), from_elements(*follower)
