"""An ordinary ExactGP at GPyTorch's default settings, against Cholesky and beside GPyTorch's own CG and LOVE."""

from pathlib import Path
from typing import Any

import gpytorch
import torch
from common import Model, once, own_process, parser, read_case, report, start, varying_kernel
from torch import Tensor

import gpytorch_nsgp as nsgp

NOISE, NUM_NEW = 0.01, 200
TARGETS = {"log likelihood a point": 0.002, "gradient": 0.2, "mean, in sd": 0.02, "variance": 0.05}


class Hidden(gpytorch.kernels.Kernel):
    """The same matrix, in a kernel that brings nothing of its own."""

    def __init__(self, inner: gpytorch.kernels.Kernel) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x1: Tensor, x2: Tensor, **options: Any) -> Any:
        return self.inner.forward(x1, x2, **options)


def run(way: str, x: Tensor, y: Tensor, new: Tensor, kernel: gpytorch.kernels.Kernel) -> tuple[float, list[Tensor]]:
    """Seconds for the value, the gradient, and the means and fast variances; and those."""
    kind = nsgp.ExactLogLikelihood if way == "exact" else gpytorch.ExactMarginalLogLikelihood

    def results(x: Tensor, y: Tensor) -> list[Tensor]:
        model = Model(x, y, Hidden(kernel) if way == "stock" else kernel)
        model.likelihood.noise = NOISE
        value = kind(model.likelihood, model)(model(x), y)
        gradient = torch.cat([own.flatten() for own in torch.autograd.grad(value, list(model.parameters()))])
        with torch.no_grad(), gpytorch.settings.fast_pred_var(way != "exact"):
            with gpytorch.settings.fast_computations(solves=way != "exact"):
                posterior = model.eval()(new)
            return [value.detach(), gradient, posterior.mean, posterior.variance]

    results(x[:900], y[:900])
    return once(lambda: results(x, y))


def errors(found: list[Tensor], exact: list[Tensor]) -> list[float]:
    value, gradient, mean, variance = exact
    return [
        float((found[0] - value).abs()),
        float((found[1] - gradient).norm() / gradient.norm()),
        float(((found[2] - mean).abs() / variance.sqrt()).max()),
        float((found[3] / variance - 1).abs().max()),
    ]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", type=int, nargs="+", default=[3000, 15_000])
    arguments.add_argument("--cases", type=Path, nargs="*", default=[], help="CSV files, for the first size")
    options = start(arguments)
    settings = [(n, 2, 1.5) for n in options.sizes]
    settings += [(options.sizes[0], num_dims, nu) for num_dims in (1, 2, 3) for nu in (0.5, 2.5)]
    problems = {}
    for n, num_dims, nu in settings:
        x = torch.rand(n + NUM_NEW, num_dims, device=options.device)
        kernel = varying_kernel(x[:n], nu, smoothing=None)
        y = nsgp.sample_prior(kernel, x[:n], method="exact", seed=0)[0] + NOISE**0.5 * torch.randn_like(x[:n, 0])
        problems[f"n = {n:,}, Q = {num_dims}, ν = {nu}"] = x[:n], y, x[n:], kernel
    for path in options.cases:
        x, y, new, _ = (own.to(options.device) for own in read_case(path, options.sizes[0], NUM_NEW))
        center, spread = x.mean(0), x.std(0)
        x, new = (x - center) / spread, (new - center) / spread
        problems[path.stem] = x, (y - y.mean()) / y.std(), new, varying_kernel(x, smoothing=None)

    print(f"{'':<34}", *(f"{name[:14]:>14}" for name in TARGETS), "  seconds")
    rows = []
    for name, problem in problems.items():
        outcomes = {}
        for way in "exact", "stock", "ours":
            with own_process() as process:
                outcomes[way] = process.submit(run, way, *problem).result()
        for way in "stock", "ours":
            seconds, own = outcomes[way][0], errors(outcomes[way][1], outcomes["exact"][1])
            print(f"{name:<28}{way:>6}", *(f"{error:14.2g}" for error in own), f"{seconds:9.1f}", flush=True)
        rows.append([*own, outcomes["ours"][0] / outcomes["stock"][0]])
    for (name, target), column in zip(
        (TARGETS | {"time over the stock's": 2}).items(), zip(*rows, strict=True), strict=True
    ):
        report(f"worst {name}", max(column), most=target)
