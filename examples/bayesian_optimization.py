"""The kernel in BoTorch: fit a SingleTaskGP, and take one acquisition step."""

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from torch import Tensor

import gpytorch_nsgp as nsgp

torch.manual_seed(0)


def objective(x: Tensor) -> Tensor:
    """Flat, but for one peak at (0.7, 0.3)."""
    return torch.exp(-25 * (x - torch.tensor([0.7, 0.3])).square().sum(-1, keepdim=True))


x = torch.rand(50, 2, dtype=torch.float64)
y = objective(x)
model = SingleTaskGP(x, y, covar_module=nsgp.NonstationaryKernel.from_data(x, num_basis=4, smoothing=2.0))
fit_gpytorch_mll(nsgp.ExactLogLikelihood(model.likelihood, model))

bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
candidate, _ = optimize_acqf(LogExpectedImprovement(model, y.max()), bounds, q=1, num_restarts=5, raw_samples=128)
print(f"Best so far {y.max():.3f}; the next point {candidate[0].tolist()} gives {objective(candidate).item():.3f}")
