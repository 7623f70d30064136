"""Make a scenario's orbit again from its file, for the cases that vary it."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxsk.core.errors import InputError
from jaxsk.core.fields import Nested, Quantity, declarations
from jaxsk.core.quantities import Scales
from jaxsk.io.config.documents import Document
from jaxsk.io.config.parts import in_model_units, to_toml_value
from jaxsk.io.config.systems import PlantBuilder
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.reference import AbstractReference
from jaxsk.simulation.orbit_source import OrbitSource

#: The orbits that are kept, since checking the step and replaying a run need them again.
_KEPT = 4


class FileSource(OrbitSource):
    """The `[system]` and `[reference]` of a document."""

    document: Document
    scales: Scales

    @classmethod
    def of(cls, builder: PlantBuilder, scales: Scales) -> "FileSource":
        source = cls()
        source.document = builder.document
        source.scales = scales
        parts = [(table, in_model_units(part, scales)) for table, part in builder.keyed_parts]
        found = [entry for table, part in parts for entry in _fixed_values(part, table)]
        source.declared = {path: declared for path, declared, _ in found}
        source.values = {path: value for path, _, value in found}
        return source

    def make(
        self, values: Mapping[str, Any], duration: float
    ) -> tuple[AbstractDynamics, AbstractReference]:
        units = self.scales.units
        written = {x: to_toml_value(values[x], self.declared[x].unit, units) for x in values}
        written["run.duration"] = to_toml_value(duration, "s", units)
        key = repr(written)
        kept = vars(self).setdefault("kept", {})
        if key not in kept:
            document = self.document.with_settings(written, "the cases")
            with document.locating_errors():
                plant = PlantBuilder(document).build()
                if plant.system.units != units:
                    raise InputError("changes the model's units; use a file for each", min(values))
            kept[key] = plant.system, plant.reference
            for oldest in [*kept][:-_KEPT]:
                del kept[oldest]
        return kept[key]  # type: ignore[no-any-return]


def _fixed_values(part: object, prefix: str) -> Iterator[tuple[str, Quantity, Any]]:
    """The key, the declaration and the value of each number that is the same in every run."""
    for name, declared in declarations(part).items():
        value = getattr(part, name)
        if isinstance(declared, Nested) and value is not None:
            yield from _fixed_values(value, f"{prefix}.{name}")
        elif isinstance(declared, Quantity) and declared.static:
            yield f"{prefix}.{name}", declared, value
