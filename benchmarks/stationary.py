"""What the default fit loses on stationary fields, against kriging with the true ν and estimated parameters."""

import itertools
import multiprocessing
import statistics

import torch
from common import ignore_fit_warnings, parser, report, start

import gpytorch_nsgp as nsgp

NUM_HELD_OUT = 2000


def replicate(task: tuple[int, float, float, int, str]) -> tuple[float, float, bool]:
    """The CRPS of the default fit and of kriging, and whether the first converged."""
    n, nu, noise, seed, device = task
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    ignore_fit_warnings()
    x = torch.rand(n + NUM_HELD_OUT, 2, dtype=torch.float64).to(device)
    truth = nsgp.NonstationaryKernel(2, nsgp.ConstantField(3, x.new_tensor([2.0, 2.0, 0.0])), None, nsgp.Matern(nu))
    y = nsgp.sample_prior(truth, x, num_neighbors=60, seed=seed)[0] + noise**0.5 * torch.randn_like(x[:, 0])
    default, kriging = nsgp.fit(x[:n], y[:n]), nsgp.fit(x[:n], y[:n], correlation=nsgp.Matern(nu), stationary=True)
    predictions = default.predict(x[n:], noise=True), kriging.predict(x[n:], noise=True, average=False)
    ours, theirs = (nsgp.score(prediction, y[n:]).crps for prediction in predictions)
    return ours, theirs, default.converged


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", type=int, nargs="+", default=[200, 2000, 100_000])
    arguments.add_argument("--repeats", type=int, nargs="+", default=[8, 1, 1], help="for each size")
    options = start(arguments)
    with multiprocessing.get_context("spawn").Pool(torch.get_num_threads()) as pool:
        for n, repeats in zip(options.sizes, options.repeats, strict=True):
            settings = list(itertools.product([0.5, 1.0, 2.5], [0.0, 0.05]))
            tasks = [(n, *own, options.seed + k, options.device) for own in settings for k in range(repeats)]
            results = pool.imap(replicate, tasks)
            for nu, noise in settings:
                ours, theirs, converged = zip(*itertools.islice(results, repeats), strict=True)
                name = f"n = {n:,}, ν = {nu:g}, noise {noise:g}, {sum(converged)} of {repeats} converged"
                report(name, statistics.mean(ours) / statistics.mean(theirs), most=1.01)
