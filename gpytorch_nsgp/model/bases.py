"""Which bases a fit may try."""

import math
from collections.abc import Iterator

from ..checks import distinct_rows
from ..fields.spline import resolve_sizes
from ..inference.observations import Observations
from .options import Options

MOST_COEFFICIENTS = 2000  # Estimating the amplitudes costs the cube of this.
_FEWEST = 80  # functions in the first basis


def basis_sizes(data: Observations, options: Options) -> Iterator[list[int]]:
    """The bases to try, each about one and a half times as fine as the last."""
    gp = options.field == "gp"
    if not isinstance(options.num_basis, str):
        yield resolve_sizes(options.num_basis, [0] if gp else options.vary_along)
        return
    num_fields = options.num_fields
    x = data.x
    # Without a penalty to lean on, each coefficient needs many values.
    per_coefficient = 1 if options.smoothing == "auto" else 20 * num_fields
    most = min(MOST_COEFFICIENTS // num_fields, len(x), int(data.observed.sum()) // per_coefficient)
    distinct = (
        [len(distinct_rows(x[:, options.vary_along]))] if gp else [len(x[:, c].unique()) for c in options.vary_along]
    )
    steps = [8, 16, 32, 64, 128, 256] if gp else [2, 3, 4, 6, 9, 13, 19, 28, 42, 63]
    sizes = [[min(step, count) for count in distinct] for step in steps if step <= max(steps[0], *distinct)]
    if math.prod(sizes[0]) * num_fields > 4 * MOST_COEFFICIENTS:
        raise ValueError(
            f'Splines over {len(distinct)} columns have too many coefficients: pass vary_along, or field="gp".'
        )
    allowed = [size for size in sizes if math.prod(size) <= most] or sizes[:1]
    previous = None
    first = next((k for k, size in enumerate(allowed) if gp or math.prod(size) >= _FEWEST), len(allowed) - 1)
    for size in allowed[first:]:
        if size != previous:
            yield size
        previous = size
