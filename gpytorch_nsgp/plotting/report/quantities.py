"""The fields of a fit in a reader's words and units."""

from typing import Any, NamedTuple

from torch import Tensor

from ...analysis.anisotropy import describe_fields, field_titles
from .domain import Domain

_LEAST_RATIO, _LEAST_TILT = 1.05, 0.03  # between a field's ends. Less is no pattern worth a map.


class Quantity(NamedTuple):
    title: str
    units: str
    values: Tensor
    source: str  # its name in ``Fields``, "noise" or "overdispersion"
    entry: tuple[Any, ...] = (...,)

    @property
    def is_signed(self) -> bool:
        return self.source == "nonseparability"

    @property
    def is_constant(self) -> bool:
        low, high = self.values.aminmax()
        return bool(high - low < _LEAST_TILT if self.is_signed else high <= _LEAST_RATIO * low)


def quantities(domain: Domain, points: Tensor) -> list[Quantity]:
    """Variances are given as standard deviations."""
    model, names = domain.model, [coordinate.name for coordinate in domain.coordinates]
    fields, found = describe_fields(model.kernel, points), []
    for source, entry in field_titles([str(k) for k in range(domain.num_dims)]).values():
        values = getattr(fields, source)[entry]
        if source == "length_scales":
            found.append(
                Quantity(f"length scale along {names[entry[1]]}", domain.length_units(entry[1]), values, source, entry)
            )
        elif source == "variance":
            found.append(Quantity("standard deviation", domain.modelled_units, values.sqrt(), source))
        elif not model.options.diagonal:
            found.append(Quantity(f"tilt ρ of {names[entry[1]]} and {names[entry[2]]}", "", values, source, entry))
    if model.options.likelihood in ("gaussian", "student_t"):
        found.append(Quantity("noise", domain.modelled_units, model.noise_variance(points).sqrt(), "noise"))
    elif model.options.likelihood == "poisson" and model.state.ep_sites is not None:
        found.append(Quantity("overdispersion", "", model.noise_variance(points), "overdispersion"))
    return found
