"""The fields of a fit in a reader's words and units."""

from typing import Any, NamedTuple

from torch import Tensor

from ...analysis.anisotropy import describe_fields, field_titles, fields_of
from ...support.tensors import thinned
from .domain import Domain

_LEAST_RATIO, _LEAST_TILT = 1.05, 0.03  # between a field's ends. Less is no pattern worth a map.
_TAILS, _LEAST_CHANGE = (0.0, 0.02, 0.1), 2.0  # shares of the points, and standard errors


class Quantity(NamedTuple):
    title: str
    units: str
    values: Tensor
    source: str  # its name in ``Fields``, "noise" or "overdispersion"
    entry: tuple[Any, ...] = (...,)
    is_flat: bool = False  # within its error

    @property
    def is_signed(self) -> bool:
        return self.source == "nonseparability"

    @property
    def is_constant(self) -> bool:
        low, high = self.values.aminmax()
        return self.is_flat or bool(high - low < _LEAST_TILT if self.is_signed else high <= _LEAST_RATIO * low)


def quantities(domain: Domain, points: Tensor) -> list[Quantity]:
    """Variances are given as standard deviations. Whether each is flat is judged at the data's own points."""
    x = thinned(domain.x, 20_000)
    pairs = zip(_values(domain, points), _values(domain, x), strict=True)
    return [shown._replace(is_flat=_is_flat(domain, at_data, x)) for shown, at_data in pairs]


def _is_flat(domain: Domain, shown: Quantity, x: Tensor) -> bool:
    """The extremes often lie at the edge, where least is known, so places of less extreme values are compared too."""
    if shown.is_constant or domain.model.method not in ("exact", "vecchia"):
        return False

    def on_its_scale(values: Tensor) -> Tensor:
        if shown.source in ("noise", "overdispersion"):
            return values[:, -1]
        found = getattr(fields_of(domain.model.kernel, values[:, :-1]), shown.source)[shown.entry]
        return found if shown.is_signed else found.log()

    order, places = shown.values.argsort(), [round(share * (len(x) - 1)) for share in _TAILS]
    changes = domain.uncertainty.change(on_its_scale, x[order[places]], x[order.flip(0)[places]])
    return bool(changes.max() < _LEAST_CHANGE)


def _values(domain: Domain, points: Tensor) -> list[Quantity]:
    model, names = domain.model, [coordinate.name for coordinate in domain.coordinates]
    fields, found = describe_fields(model.kernel, points), []
    for source, entry in field_titles([str(k) for k in range(domain.num_dims)]).values():
        values = getattr(fields, source)[entry]
        if source == "length_scales":
            found.append(
                Quantity(f"length scale along {names[entry[1]]}", domain.length_units(entry[1]), values, source, entry)
            )
        elif source == "variance":
            found.append(
                Quantity("standard deviation", "" if model.variables else domain.modelled_units, values.sqrt(), source)
            )
        elif not model.options.diagonal:
            found.append(Quantity(f"tilt ρ of {names[entry[1]]} and {names[entry[2]]}", "", values, source, entry))
    if model.variables or not model.options.nugget:
        return found
    if model.options.likelihood in ("gaussian", "student_t"):
        found.append(Quantity("noise", domain.modelled_units, model.noise_variance(points).sqrt(), "noise"))
    elif model.options.likelihood == "poisson" and model.state.ep_sites is not None:
        found.append(Quantity("overdispersion", "", model.noise_variance(points), "overdispersion"))
    return found
