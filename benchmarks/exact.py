"""The dense kernel, the exact likelihood and eigensurfaces, beside GPyTorch and LAPACK."""

import gpytorch
import torch
from common import once, parser, peak_gigabytes, race, report, start, training_step, varying_kernel
from scipy.linalg import lapack

import gpytorch_nsgp as nsgp

device = start(parser(__doc__)).device
x = nsgp.grid_points([torch.linspace(0, 1, 51), torch.linspace(0, 1, 96)]).to(device)
y, n = torch.randn(30, len(x), device=device), len(x)
stationary = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2)).to(device)

# Memory comes first, while the process's peak is still this package's.
training_step(nsgp.ExactLogLikelihood, x[::9], y[:, ::9], varying_kernel(x))()
before, ours = peak_gigabytes(), training_step(nsgp.ExactLogLikelihood, x, y, varying_kernel(x))
ours()
report("likelihood: peak memory in n × n arrays", (peak_gigabytes() - before) / (8e-9 * n * n), most=3)

for size, least, repeats in (900, 3, 41), (n, 12, 5):
    points, cotangent = x[torch.randperm(n)[:size]], torch.randn(size, size, device=device)
    kernels = {"GPyTorch, stationary": stationary, "ν = 3/2": varying_kernel(x), "ν = 1": varying_kernel(x, 1.0)}
    print(f"Matrix and gradient, n = {size}")
    times = race(
        {name: lambda k=k, p=points, c=cotangent: k(p).to_dense().backward(c) for name, k in kernels.items()}, repeats
    )
    report("speed-up over GPyTorch", times["GPyTorch, stationary"] / times["ν = 3/2"], least=least)
    report("ν = 1 over ν = 3/2", times["ν = 1"] / times["ν = 3/2"], most=3)

kernel = varying_kernel(x)
matrix = kernel(x).to_dense().detach()
noisy = matrix.cpu().add(torch.eye(n)).numpy().T
print("Likelihood and gradient, 30 realizations")
times = race(
    {
        "ours": ours,
        "dpotrf + dpotri": lambda: lapack.dpotri(lapack.dpotrf(noisy, lower=1, clean=0)[0], lower=1, overwrite_c=1),
    },
    5,
)
with gpytorch.settings.max_cholesky_size(n), gpytorch.settings.fast_computations(False, False, False):
    # One realization only: given 30, GPyTorch would solve with 30 copies of the factor.
    times |= race({"GPyTorch": training_step(gpytorch.mlls.ExactMarginalLogLikelihood, x, y[0], stationary)}, 1)
report("time over LAPACK's", times["ours"] / times["dpotrf + dpotri"], most=1.25)
report("speed-up over GPyTorch", times["GPyTorch"] / times["ours"], least=6)

print("16 eigensurfaces")
times = race({"ours": lambda: nsgp.eigensurfaces(kernel, x, 16)}, 3)
seconds, (values, _) = once(lambda: torch.linalg.eigh(matrix / n))
print(f"  {'dense eigh':<52}{seconds:9.4f} s")
report("speed-up over eigh", seconds / times["ours"], least=10)
report(
    "relative error of the eigenvalues",
    float((nsgp.eigensurfaces(kernel, x, 16).eigenvalues / values.flip(0)[:16] - 1).abs().max()),
    most=1e-8,
)
