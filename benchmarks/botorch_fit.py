"""BoTorch's fit_gpytorch_mll with the default of from_data, beside BoTorch's own kernel."""

import statistics

import torch
from botorch import test_functions
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from common import once, own_process, parser, report, start
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_nsgp as nsgp

CASES = [("Rosenbrock", 2, 30), ("Levy", 2, 50), ("Michalewicz", 4, 60), ("Rastrigin", 8, 80)]


def fit(name: str, dims: int, n: int, seed: int, nonstationary: bool) -> tuple[float, int, float]:
    """Seconds, evaluations of the likelihood, and the held-out RMSE in standard deviations."""
    torch.manual_seed(seed)
    function, x, passes = getattr(test_functions, name)(dims), torch.rand(n + 500, dims), []
    y = function(function.bounds[0] + x * function.bounds.diff(dim=0))[:, None]
    kernel = nsgp.NonstationaryKernel.from_data(x[:n]) if nonstationary else None
    model = SingleTaskGP(x[:n], y[:n], covar_module=kernel)
    model.mean_module.raw_constant.register_hook(passes.append)
    seconds, _ = once(lambda: fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)))
    return seconds, len(passes), ((model.posterior(x[n:]).mean - y[n:]).square().mean().sqrt() / y.std()).item()


if __name__ == "__main__":
    seed, ratios = start(parser(__doc__)).seed, []
    with own_process() as ours, own_process() as theirs:
        for case in [CASES[0], *CASES]:  # The first warms up.
            results = [pool.submit(fit, *case, seed, pool is ours).result() for pool in (ours, theirs)]
            print(case, *("{:.2f} s, {} passes, RMSE {:.3f}".format(*own) for own in results), sep="; ", flush=True)
            ratios.append(results[0][0] / results[1][0])
    report("median time over BoTorch's", statistics.median(ratios[1:]), most=5)
