"""The expected Nelson–Aalen curve on a 51 × 96 grid: its cost, and its distance from simulated curves."""

import torch
from common import once, parser, report, start, training_step, varying_kernel

import gpytorch_nsgp as nsgp

device = start(parser(__doc__)).device
axes = [torch.linspace(0, 1, 51), torch.linspace(0, 1, 96)]
x, levels = nsgp.grid_points(axes).to(device), torch.linspace(-1.5, 1.5, 13)
kernel = varying_kernel(x)
kernel.anisotropy.coefficients.data[:2] += 1
seconds, expected = once(lambda: nsgp.expected_nelson_aalen(kernel, axes, levels))
fields = nsgp.sample_prior(kernel, x, 2000, method="exact", seed=0)
simulated = torch.stack([nsgp.nelson_aalen(field.view(51, 96), levels) for field in fields]).mean(0)
report("largest relative difference from 2,000 simulations", float((expected / simulated - 1).abs().max()), most=0.03)
step = training_step(nsgp.ExactLogLikelihood, x, fields[:30], kernel)
step()
print(f"The expected curve took {seconds:.1f} s")
report("in exact likelihood steps (a fit takes over ten)", seconds / once(step)[0], most=10)
