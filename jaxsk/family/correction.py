"""One step of sequential quadratic programming on the network's last layer.

Noisy training leaves the network a little outside the limits in some corners of the family, and
further inside than it need be elsewhere. The step mends each place on its own, where one margin for
all missions would cost every one of them fuel.
"""

import numpy as np
from jaxtyping import Float

from jaxsk.family.network import Weights

#: Stands for the curvature of the objective's logarithm in the gains. It is high, for short steps.
_CURVATURE = 4.0
#: The network's features are nearly collinear, and would otherwise get huge weights.
_RIDGE = 0.02
#: What a mission that is out of reach may cost the others.
_MOST_MULTIPLIER = 20.0


def corrected(
    weights: Weights,
    missions: Float[np.ndarray, "missions inputs"],
    objective: Float[np.ndarray, "missions outputs"],
    excesses: Float[np.ndarray, "missions limits"],
    slopes: Float[np.ndarray, "missions limits outputs"],
) -> Weights:
    """Downhill on the `objective`'s gradients, and to where no linearised excess is positive."""
    from scipy.optimize import minimize

    features = np.c_[weights.units(missions), missions, np.ones(len(missions))]
    normal = features.T @ features + _RIDGE * np.eye(features.shape[1])
    response = np.linalg.solve(_CURVATURE * normal, features.T)

    def change(multipliers: np.ndarray) -> np.ndarray:
        pull = np.einsum("ml,mlo->mo", multipliers.reshape(excesses.shape), slopes)
        return -response @ (objective + pull)

    def after(multipliers: np.ndarray) -> np.ndarray:
        return (excesses + np.einsum("mlo,mo->ml", slopes, features @ change(multipliers))).ravel()

    multipliers = np.zeros(excesses.size)
    unconstrained = after(multipliers)

    def dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        left = after(multipliers)
        return -multipliers @ (left + unconstrained) / 2, -left

    if excesses.size:
        bounds = [(0.0, _MOST_MULTIPLIER)] * excesses.size
        multipliers = minimize(dual, multipliers, jac=True, bounds=bounds, tol=1e-10).x
    readout, linear, offsets = np.split(change(multipliers), [len(weights.biases), -1])
    return weights._replace(
        readout=weights.readout + readout,
        linear=weights.linear + linear,
        offsets=weights.offsets + offsets[0],
    )
