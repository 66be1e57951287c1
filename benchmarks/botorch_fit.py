"""BoTorch's fit_gpytorch_mll with the default of from_data, beside BoTorch's own kernel."""

import statistics

import torch
from botorch import test_functions
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from common import once, own_process, parser, report, start
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

import gpytorch_nsgp as nsgp

CASES = [("Rosenbrock", 2, 30), ("Levy", 2, 50), ("Michalewicz", 4, 60), ("Rastrigin", 8, 80)]
MODELS = "botorch", "default", "softplus", "limited"


def fit(name: str, dims: int, n: int, seed: int, kind: str) -> tuple[float, int, float]:
    """Seconds, evaluations of the likelihood, and the held-out RMSE in standard deviations."""
    torch.manual_seed(seed)
    function, x, passes = getattr(test_functions, name)(dims), torch.rand(n + 500, dims), []
    y = function(function.bounds[0] + x * function.bounds.diff(dim=0))[:, None]
    kernel = None if kind == "botorch" else nsgp.NonstationaryKernel.from_data(x[:n])
    # BoTorch's prior and start, but it leaves the noise variance untransformed.
    likelihood = GaussianLikelihood(LogNormalPrior(-4.0, 1.0)).initialize(noise=0.007) if kind == "softplus" else None
    model = SingleTaskGP(x[:n], y[:n], likelihood=likelihood, covar_module=kernel)
    model.mean_module.raw_constant.register_hook(passes.append)
    mll, limit = ExactMarginalLogLikelihood(model.likelihood, model), {"maxiter": 60} if kind == "limited" else {}
    seconds, _ = once(lambda: fit_gpytorch_mll(mll, optimizer_kwargs={"options": limit}))
    return seconds, len(passes), ((model.posterior(x[n:]).mean - y[n:]).square().mean().sqrt() / y.std()).item()


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", choices=MODELS[1:], default=MODELS[1:])
    options, times = start(arguments), []
    for kind in MODELS[0], *options.models:
        with own_process() as pool:
            _, *results = (
                pool.submit(fit, *case, options.seed, kind).result() for case in [CASES[-1], *CASES]
            )  # One warms up.
        print(kind, *("{:.2f} s, {} passes, RMSE {:.3f}".format(*own) for own in results), sep="; ", flush=True)
        times.append(torch.tensor(results)[:, 0])
    for kind, own in zip(options.models, times[1:], strict=True):
        report(f"{kind}: median ratio", statistics.median((own / times[0]).tolist()), most=5)
