"""Vecchia against exact kriging with the same parameters, where noisy neighbours are wasted."""

import itertools
import math
from pathlib import Path

import torch
from common import Model, ignore_fit_warnings, parser, read_case, report, start, varying_kernel
from torch import Tensor

import gpytorch_nsgp as nsgp

N, NUM_NEW, NUM_REALIZATIONS = 4000, 400, 20


def layouts() -> dict[str, Tensor]:
    def some(count: int) -> Tensor:
        return torch.rand(count, 2)[torch.randint(count, (N,))]

    across = (torch.randint(12, (N,)) + 0.5) / 12 + 0.001 * torch.randn(N)
    return {
        "repeated sites": some(60),
        "boreholes": torch.cat([some(50), torch.rand(N, 1)], 1),
        "survey lines": torch.stack([torch.rand(N), across], 1),
        "clusters": some(40) + 0.01 * torch.randn(N, 2),
        **{f"even, Q = {num_dims}": torch.rand(N, num_dims) for num_dims in (1, 2, 3)},
    }


@torch.no_grad()
def losses(x: Tensor, nu: float, noise: float) -> list[tuple[float, float]]:
    """Without and with inducing points: the expected RMSE over exact kriging's, and the likelihood's loss in nats."""
    new, kernel = x.amin(0) + (x.amax(0) - x.amin(0)) * torch.rand_like(x[:NUM_NEW]), varying_kernel(x, nu)
    factor = torch.linalg.cholesky(kernel(x).to_dense() + noise * torch.eye(N, device=x.device))
    white = torch.randn(NUM_REALIZATIONS, N, device=x.device)
    whitened = torch.linalg.solve_triangular(factor, kernel(x, new).to_dense(), upper=False)
    variance, y = kernel(new, diag=True) - whitened.square().sum(0), white @ factor.T
    model, results = Model(x, y, kernel), []
    model.likelihood.noise = noise
    exact = nsgp.ExactLogLikelihood(model.likelihood, model)(model(x), y)
    for most in 0, nsgp.settings.max_inducing_points.value():
        with nsgp.settings.max_inducing_points(most):
            mll = nsgp.VecchiaLogLikelihood(model.likelihood, model)
            excess = (mll.predict(new).mean - white @ whitened).square().mean() / variance.mean()
            results.append((math.sqrt(1 + excess), N * float((exact - mll(model(x), y)).mean())))
    return results


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--cases", type=Path, nargs="*", default=[], help="CSV files; 8,000 adjacent points of each")
    options = start(arguments)
    ignore_fit_warnings()
    print("Worst of ν = 0.5, 1.5 and 2.5, without → with inducing points")
    ratios = []
    for (name, x), noise in itertools.product(layouts().items(), (0.01, 1.0)):
        plain, ours = torch.tensor([losses(x.to(options.device), nu, noise) for nu in (0.5, 1.5, 2.5)]).amax(0).tolist()
        print(f"{name:<16}noise {noise:<5} RMSE {plain[0]:.3f} → {ours[0]:.3f}, nats {plain[1]:5.1f} → {ours[1]:5.1f}")
        ratios.append(ours[0])
    for path in options.cases:
        x, y, new, truth = (own.to(options.device) for own in read_case(path, 8000, 2000))
        fitted, errors = nsgp.fit(x, y, stationary=True, num_scales=1), []
        for method, most in ("exact", 0), ("vecchia", 0), ("vecchia", nsgp.settings.max_inducing_points.value()):
            with nsgp.settings.max_inducing_points(most):
                errors.append(float((fitted.predict(new, method=method, average=False).mean - truth).norm()))
        print(f"{path.stem:<28}RMSE {errors[1] / errors[0]:.3f} → {errors[2] / errors[0]:.3f}", flush=True)
        ratios.append(errors[2] / errors[0])
    report("worst RMSE over exact kriging's", max(ratios), most=1.02)
