"""BoTorch's fit_gpytorch_mll with no option: the adaptive kernel beside BoTorch's own."""

import statistics

import torch
from botorch import test_functions
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from common import once, own_process, parser, report, start
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_nsgp as nsgp

# None of these had a say in the priors.
CASES = [
    ("SixHumpCamel", 2, 25), ("Beale", 2, 40), ("DropWave", 2, 80), ("Rosenbrock", 3, 50), ("Shekel", 4, 60),
    ("DixonPrice", 4, 80), ("Ackley", 5, 70), ("Levy", 6, 120), ("Cosine8", 8, 100), ("StyblinskiTang", 10, 120),
]  # fmt: skip
MODELS = "botorch", "kernel", "kernel and likelihood"


def fit(name: str, dims: int, n: int, seed: int, kind: str) -> tuple[float, int, float]:
    """Seconds to make and fit a model, evaluations of its likelihood, and the held-out RMSE in standard deviations."""
    torch.manual_seed(seed)
    has_own_size = name in ("SixHumpCamel", "Beale", "DropWave", "Shekel", "Cosine8")
    function, x, passes = getattr(test_functions, name)(*[dims] * (not has_own_size)), torch.rand(n + 500, dims), []
    y = function(function.bounds[0] + x * function.bounds.diff(dim=0))[:, None]

    def fitted() -> SingleTaskGP:
        kernel = None if kind == "botorch" else nsgp.AdaptiveKernel(x[:n])
        likelihood = nsgp.AdaptiveLikelihood(kernel) if kind == MODELS[2] else None
        model = SingleTaskGP(x[:n], y[:n], likelihood=likelihood, covar_module=kernel)
        model.mean_module.raw_constant.register_hook(passes.append)
        return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model

    seconds, model = once(fitted)
    return seconds, len(passes), ((model.posterior(x[n:]).mean - y[n:]).square().mean().sqrt() / y.std()).item()


if __name__ == "__main__":
    options, table = start(parser(__doc__)), {}
    for kind in MODELS:
        with own_process() as pool:  # The first two warm up.
            table[kind] = [
                pool.submit(fit, *case, options.seed, kind).result() for case in [CASES[0], CASES[-1], *CASES]
            ][2:]
    print(f"{'seconds, passes, RMSE':<26}" + "".join(f"{kind:>24}" for kind in MODELS))
    for (name, dims, n), *row in zip(CASES, *table.values(), strict=True):
        print(f"{name:<17}{dims:3}{n:6}" + "".join("{:11.2f}{:6}{:7.3f}".format(*own) for own in row))
    for kind in MODELS[1:]:
        times, _, errors = (torch.tensor(table[kind]) / torch.tensor(table["botorch"])).T.tolist()
        report(f"{kind}: time, geometric mean", statistics.geometric_mean(times), most=3)
        report(f"{kind}: time, worst", max(times), most=10)
        report(f"{kind}: RMSE, geometric mean", statistics.geometric_mean(errors), most=0.87)
        print(f"{kind}: RMSE, worst {max(errors):.2f}")
