"""Which bases a fit may take."""

import math

from ..fields.spline import resolve_sizes
from ..inference.observations import Observations
from ..support.tensors import distinct_rows
from .options import Options

MOST_COEFFICIENTS = 2000  # in all fields together. Estimating the scales costs the cube of this.
_FIRST_SPLINES = 80  # A coarser basis would blur what a few hundred points can show.
_VALUES_PER_FUNCTION = 8  # in a refined basis. With fewer, the fields follow single values.
_VALUES_PER_UNPENALISED_COEFFICIENT = 20


def basis_sizes(data: Observations, options: Options) -> list[list[int]]:
    """The first basis and its refinements, each about one and a half times as fine as the last."""
    gp, x = options.field == "gp", data.x
    if not isinstance(options.num_basis, str):
        return [resolve_sizes(options.num_basis, [0] if gp else options.vary_along)]
    if gp:
        steps, distinct = [16, 32, 64, 128, 256], [len(distinct_rows(x[:, options.vary_along]))]
    else:
        steps, distinct = [2, 3, 4, 6, 9, 13, 19, 28, 42, 63], [len(x[:, c].unique()) for c in options.vary_along]
    sizes = [list(size) for size in dict.fromkeys(tuple(min(step, count) for count in distinct) for step in steps)]
    if math.prod(sizes[0]) * options.num_fields > 4 * MOST_COEFFICIENTS:
        raise ValueError(
            f'Splines over {len(distinct)} columns have too many coefficients: pass vary_along, or field="gp".'
        )
    num_values = int(data.observed.sum())
    most = min(MOST_COEFFICIENTS // options.num_fields, len(x))
    if options.fixed_weights is not None:
        most = min(most, num_values // (_VALUES_PER_UNPENALISED_COEFFICIENT * options.num_fields))
    sizes = [size for size in sizes if math.prod(size) <= most] or sizes[:1]
    # The first is the nearest to the wanted size, as a ratio.
    first = 0 if gp else min(range(len(sizes)), key=lambda k: abs(math.log(math.prod(sizes[k]) / _FIRST_SPLINES)))
    return [sizes[first], *(s for s in sizes[first + 1 :] if math.prod(s) <= num_values // _VALUES_PER_FUNCTION)]
