"""A fit in a few lines of text."""

import textwrap

import torch

from ..checks import thinned
from ..estimation.state import State
from ..inference.observations import Observations
from ..inference.process import StudentTProcess
from ..model.field_priors import SHARED_PATTERNS, Scales
from ..model.options import Options
from .self_checks import Check


@torch.no_grad()
def summarize(data: Observations, options: Options, method: str, state: State, checks: list[Check]) -> str:
    model, kernel, x = state.model, state.model.covar_module, thinned(data.x[data.observed_rows], 20_000)
    kind = "Stationary" if options.stationary or state.size is None else "Nonstationary"
    kind += ", diagonal" * options.diagonal
    process = (
        f"Student-t process (df {model.process.df:.3g})"
        if isinstance(model.process, StudentTProcess)
        else "Gaussian process"
    )
    realizations = f"{data.num_realizations:,} realization" + "s" * (data.num_realizations > 1)
    facts = {
        "data": f"{len(data.observed_rows):,} points, {realizations}, {int(data.observed.sum()):,} values",
        "method": method + (" (chosen automatically)" if options.method == "auto" else ""),
        "correlation": repr(kernel.correlation),
        "mean": options.mean,
    }
    if options.likelihood != "gaussian":
        facts["likelihood"] = options.likelihood
    if options.likelihood in ("gaussian", "student_t"):
        facts["noise variance"] = f"{model.noise:.4g}"
    if state.size is not None:
        facts["fields"] = (
            f"{type(model.noise_model.field or kernel.anisotropy).__name__}, {' × '.join(map(str, state.size))}"
        )
    if state.log_likelihood is not None:
        facts["lower bound" if method == "variational" else "log likelihood"] = f"{state.log_likelihood:,.2f}"
    if state.dispersion > 1:
        facts["dispersion"] = f"{state.dispersion:.2f}"
    if state.local is not None:
        facts["neighbourhoods"] = (
            f"{int(state.local.fitted.sum())} fitted, {int((~state.local.fitted).sum())} with too few points"
        )
    effort = f"{state.evaluations} evaluations, {state.seconds:.1f} s"
    facts["status"] = f"converged ({effort})" if state.problem is None else f"NOT CONVERGED: {state.problem} ({effort})"

    matrix = kernel.anisotropy_matrix(x)
    lengths = matrix.diagonal(dim1=1, dim2=2).rsqrt()
    unit = " (km)" if options.geometry == "sphere" else ""
    pairs = [] if options.diagonal else [(p, q) for q in range(options.num_dims) for p in range(q)]
    quantities = [
        *((f"length scale {q}{unit}", lengths[:, q], f"log radius {q}") for q in range(options.num_dims)),
        *((f"rho {p},{q}", matrix[:, p, q] * lengths[:, p] * lengths[:, q], f"angle {p},{q}") for p, q in pairs),
        ("variance", kernel.variance(x), "log variance"),
    ]
    if model.noise_model.field is not None:
        quantities.append(("noise variance", model.noise_model.variance(x), "log noise"))
    lines = [f"{kind} {process}", *(f"  {name:<20}{text}" for name, text in facts.items()), ""]
    columns = {name: {field: own[k] for field, own in state.scales.items()} for k, name in enumerate(Scales._fields)}
    columns = (columns if state.scales else {"smoothing": state.weights}) | {"edf": state.degrees_of_freedom}
    lines.append(" " * 22 + "".join(f"{title:>11}" for title in ["min", "median", "max", *columns]))
    for title, values, field in quantities:
        numbers = [values.min(), values.median(), values.max(), *(column.get(field) for column in columns.values())]
        lines.append(f"  {title:<20}" + "".join(f"{'-':>11}" if v is None else f"{v:>11.3g}" for v in numbers))
    for name in sorted(set(state.scales) & set(SHARED_PATTERNS.values())):
        lines.append(f"  {'shared ' + name:<53}" + "".join(f"{v:>11.3g}" for v in state.scales[name]))
    lines += ["", "Self-checks"]
    for name, passed, message in checks:
        start = f"  {name:<12}{'passed' if passed else 'FAILED':<8}"
        lines.append(textwrap.fill(message, 110, initial_indent=start, subsequent_indent=" " * len(start)))
    return "\n".join(lines)
