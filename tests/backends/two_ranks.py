"""Run by test_devices.py under torchrun."""

import gpytorch
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.backends import ranks
from tests.helpers import Model, close, points, random_kernel, value_and_gradient


def results():
    x, y = points(301), points(3, 301, 1)
    kernel = random_kernel(x, correlation=nsgp.PoweredExponential(1.2, learnable=True))
    models = Model(x, y, kernel), Model(x, y, kernel + gpytorch.kernels.RBFKernel())
    found = [value_and_gradient(nsgp.VecchiaLogLikelihood(model.likelihood, model, 10)) for model in models]
    with nsgp.settings.max_dense_size(10), nsgp.settings.tile_size(64):
        product = kernel(x) @ y.T
        return [*found, product, *torch.autograd.grad(product.square().mean(), list(kernel.parameters()))]


torch.distributed.init_process_group("gloo")
alone = results()
with nsgp.settings.distributed():
    assert len(ranks.own_rows(torch.arange(10))) == 5
    for shared, expected in zip(results(), alone, strict=True):
        close(shared, expected, 1e-10)
print("agreed")
torch.distributed.destroy_process_group()
