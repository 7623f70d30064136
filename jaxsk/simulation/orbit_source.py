"""What a scenario keeps of the file that its orbit came from."""

from collections.abc import Mapping
from typing import Any

from jaxsk.core.fields import Quantity
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.reference import AbstractReference


class OrbitSource(tuple[()]):
    """The keys from which the system and the reference were made. By default there are none.

    It compares and hashes as an empty tuple, so as a static field it causes no recompilation.

    Attributes:
        declared, values: each key's declaration, and its value in model units or None.
    """

    declared: Mapping[str, Quantity] = {}
    values: Mapping[str, Any] = {}

    def make(
        self, values: Mapping[str, Any], duration: float
    ) -> tuple[AbstractDynamics, AbstractReference]:
        """The system and the reference with these values changed, for a run of this duration."""
        raise NotImplementedError
