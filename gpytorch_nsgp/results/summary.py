"""A fit in a few lines of text."""

import math
import textwrap
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.observations import Observations
from ..kernels.nonstationary import NonstationaryKernel
from ..likelihoods import variables
from ..likelihoods.process import StudentTProcess
from ..model.options import Options
from ..posterior.estimate import Estimate
from ..priors.components import SHARED_COMPONENTS
from ..support.tensors import thinned
from ..terms.scale import by_length
from ..terms.shared_mean import SharedMean
from .decomposition import correlations, parts
from .self_checks import Check


class Coefficient(NamedTuple):
    estimate: float
    standard_error: float  # NaN if the fit has no posterior


@torch.no_grad()
def coefficients(data: Observations, state: Estimate) -> dict[str, Coefficient]:
    state = next((shared.posterior.estimate for shared in state.model.of_kind(SharedMean)), state)
    mean = state.model.mean_module
    root = None if state.draws is None else state.draws.mean_root[: len(mean.coefficients)]
    matrix, titles = mean.to_raw_units(), mean.titles([] if data.encoding is None else data.encoding.titles)
    errors = [math.nan] * len(titles) if root is None else (matrix @ root).norm(dim=1).tolist()
    estimates = matrix @ mean.coefficients
    if data.variables and mean.has_intercept:
        estimates[: data.num_variables] += estimates.new_tensor([variable.center for variable in data.variables])
    return dict(zip(titles, map(Coefficient, estimates.tolist(), errors), strict=True))


def _quantities(kernel: NonstationaryKernel, x: Tensor, options: Options) -> list[tuple[str, Tensor, str]]:
    """Each one's title, its values, and the name of its field."""
    matrix, dims = kernel.anisotropy_matrix(x), range(options.num_dims)
    lengths = matrix.diagonal(dim1=1, dim2=2).rsqrt()
    units = [" (km)" * (options.geometry == "sphere" and q < 2) for q in dims]
    pairs = [] if options.diagonal or options.layout.is_rotated else [(p, q) for q in dims for p in range(q)]
    return [
        *((f"length scale {q}{units[q]}", lengths[:, q], f"log radius {q}") for q in dims),
        *((f"rho {p},{q}", matrix[:, p, q] * lengths[:, p] * lengths[:, q], f"angle {p},{q}") for p, q in pairs),
        ("variance", kernel.variance(x), "log variance"),
    ]


def _row(title: str, values: Tensor, *others: float | None) -> str:
    numbers = [values.min(), values.median(), values.max(), *others]
    return f"  {title:<20}" + "".join(f"{'-':>11}" if v is None else f"{v:>11.3g}" for v in numbers)


def _mean_lines(data: Observations, state: Estimate) -> list[str]:
    rows = coefficients(data, state)
    if len(rows) < 2 and data.encoding is None:
        return []
    width = max(20, *(len(title) + 1 for title in rows))
    lines = ["", f"{'Mean':<{width + 2}}{'estimate':>11}{'standard error':>16}"]
    return lines + [f"  {title:<{width}}{estimate:>11.4g}{error:>16.3g}" for title, (estimate, error) in rows.items()]


def _term_lines(data: Observations, state: Estimate) -> list[str]:
    """With several variables, each has a column of shares, and the correlations follow."""
    model, labels = state.model, [str(variable.label) for variable in data.variables]
    if len(model.summands) == 1 and not labels:
        return []
    latent = state.latent(data)
    subsets = [latent.take(variables.rows_of(latent, number)) for number in range(len(labels))] or [latent]
    columns, width = [parts(model, subset) for subset in subsets], max([11, *(len(label) + 2 for label in labels)])

    def line(title: str, cells: Iterable[str], indent: int = 2) -> str:
        return f"{' ' * indent + title:<21} " + "".join(f"{cell:>{width}}" for cell in cells)

    lines = ["", line("Share of variance", labels, 0).rstrip()]
    for name, (_, period) in columns[0].items():
        if name != "mean" or any(column[name].share > 0.0005 for column in columns):
            shares = (f"{column[name].share:.1%}" for column in columns)
            lines.append(line(name, shares) + ("" if period is None else f"   period {period:.6g}"))
    if labels:
        rows = zip(labels, correlations(model, data).tolist(), strict=True)
        lines += ["", line("Correlation", labels, 0), *(line(label, map("{:.2f}".format, row)) for label, row in rows)]
    return lines


def _likelihood_facts(data: Observations, options: Options, state: Estimate) -> dict[str, str]:
    facts, family, (lower, upper) = {}, state.family, data.limits
    noise = float(state.reported(state.model.noise))
    if options.likelihood != "gaussian":
        tails = f", {family.df:g} degrees of freedom" if family and options.likelihood == "student_t" else ""
        facts["likelihood"] = options.likelihood + tails + ", with an exposure" * (data.exposure is not None)
    if data.has_limits:
        below, above = (int(beyond.sum()) for beyond in (data.y <= lower, data.y >= upper))
        facts["censored"] = f"{below:,} values below a limit, {above:,} above"
    if options.likelihood in ("gaussian", "student_t"):
        facts["noise variance"] = (f"{noise:.4g}" if options.nugget else "none") + ", beside the known noise" * (
            data.known_noise is not None
        )
    elif options.likelihood == "poisson" and state.ep_sites is not None:
        facts["overdispersion"] = f"{noise:.3g}, as φ in the variance μ + φμ²"
    return facts


@torch.no_grad()
def summarize(data: Observations, options: Options, method: str, state: Estimate, checks: list[Check]) -> str:
    model, kernel, x = state.model, state.model.covar_module, thinned(data.x[data.observed_rows], 20_000)
    kind = "Stationary" if options.stationary or model.basis_size is None else "Nonstationary"
    kind += ", diagonal" * options.diagonal
    process = (
        f"Student-t process (df {model.process.df:.3g})"
        if isinstance(model.process, StudentTProcess)
        else "Gaussian process"
    )
    realizations = f"{data.num_realizations:,} realization" + "s" * (data.num_realizations > 1)
    facts = {
        "data": f"{len(data.observed_rows):,} points, {realizations}, {data.num_values:,} values"
        + " on this rank" * data.is_region,
        "method": method + (" (chosen automatically)" if options.method == "auto" else ""),
        "correlation": repr(kernel.correlation),
        "mean": options.mean,
    }
    if state.transform is not None:
        power, unit = state.transform
        facts["transform"] = "log" if options.transform == "log" else f"Box–Cox of y / {unit:.4g}, power {power:.2f}"
    if data.variables:
        named = (
            f"{each.label}{'' if each.power is None else f' (power {each.power:.2f})' if each.power else ' (log)'}"
            for each in data.variables
        )
        facts["variables"] = f"{', '.join(named)}; variances are of standardised values"
    if len(scales := by_length(model)) > 1:
        facts["scales"] = f"{len(scales)}, from short to long; scale {1 + scales.index(kernel)} leads, and comes first"
    for term in model.terms.values():
        facts |= term.facts()
    facts |= _likelihood_facts(data, options, state)
    if model.basis_size is not None:
        facts["fields"] = (
            f"{type(model.noise_model.field or kernel.anisotropy).__name__}, {' × '.join(map(str, model.basis_size))}"
        )
    if state.log_likelihood is not None:
        facts["lower bound" if method == "variational" and state.family is None else "log likelihood"] = (
            f"{state.log_likelihood:,.2f}"
        )
    if state.dispersion > 1:
        facts["dispersion"] = f"{state.dispersion:.2f}"
    if state.local is not None:
        facts["neighbourhoods"] = (
            f"{int(state.local.fitted.sum())} fitted, {int((~state.local.fitted).sum())} with too few points"
        )
    effort = f"{state.evaluations} evaluations, {state.seconds:.1f} s"
    facts["status"] = f"converged ({effort})" if state.problem is None else f"NOT CONVERGED: {state.problem} ({effort})"

    quantities = _quantities(kernel, x, options)
    if model.noise_model.field is not None:
        title = "overdispersion" if options.likelihood == "poisson" else "noise variance"
        quantities.append((title, state.reported(model.noise_model.variance(x)), "log noise"))
    lines = [f"{kind} {process}", *(f"  {name:<20}{text}" for name, text in facts.items()), ""]
    components, penalties = model.field_components, kernel.prior.penalties if model.basis_size else {}
    columns = {
        "amplitude": {name: component.amplitude for name, component in components.items()},
        "length": {name: component.length_scale for name, component in components.items()},
    }
    columns = columns if components else {"smoothing": {name: penalty.weight for name, penalty in penalties.items()}}
    columns["edf"] = state.degrees_of_freedom
    lines.append(" " * 22 + "".join(f"{title:>11}" for title in ["min", "median", "max", *columns]))
    lines += [
        _row(title, values, *(column.get(field) for column in columns.values())) for title, values, field in quantities
    ]
    for name in sorted(set(components) & set(SHARED_COMPONENTS.values())):
        lines.append(
            f"  {'shared ' + name:<53}" + f"{components[name].amplitude:>11.3g}{components[name].length_scale:>11.3g}"
        )
    for number, scale in enumerate(scales, 1):
        if scale is not kernel:
            lines += ["", f"Scale {number}: {scale.correlation!r}"]
            lines += [_row(title, values) for title, values, _ in _quantities(scale, x, options)]
    lines += [*_term_lines(data, state), *_mean_lines(data, state), "", "Self-checks"]
    for name, passed, message in checks:
        start = f"  {name:<12}{'passed' if passed else 'FAILED':<8}"
        lines.append(textwrap.fill(message, 110, initial_indent=start, subsequent_indent=" " * len(start)))
    return "\n".join(lines)
